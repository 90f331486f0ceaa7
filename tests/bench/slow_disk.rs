//! A simulated disk: `slow-disk IMAGE FILE` shows IMAGE, read-only, in place of the existing FILE,
//! and takes 1 ms over each request. It runs until FILE is unmounted.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use fuser::*;

const LATENCY: Duration = Duration::from_millis(1);

struct SlowDisk(File);

impl Filesystem for SlowDisk {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.0.metadata().and_then(|meta| FileAttr::try_from(&meta)) {
            Ok(attr) => reply.attr(&Duration::from_secs(3600), &FileAttr { ino, ..attr }),
            Err(error) => reply.error(error.into()),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        std::thread::sleep(LATENCY);
        let mut bytes = vec![0; size as usize];
        match self.0.read_at(&mut bytes, offset) {
            Ok(count) => reply.data(&bytes[..count]),
            Err(error) => reply.error(error.into()),
        }
    }
}

fn main() -> io::Result<()> {
    let [_, image, file] = &std::env::args_os().collect::<Vec<_>>()[..] else {
        return Err(io::Error::other("usage: slow-disk IMAGE FILE"));
    };
    let mut config = Config::default();
    (config.mount_options, config.n_threads) = (vec![MountOption::RO], Some(8));
    mount(SlowDisk(File::open(image)?), file, &config)
}
