//! What we need of the kernel, and keeping its caches true.
//!
//! It updates them for each change that it asked for and that succeeded. Of all others it must be
//! told. Telling it takes locks, and none of them may be held by a caller who waits for this thread.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use fuser::{InitFlags, KernelConfig, Notifier};

use super::ids::Numbers;
use crate::layout::Ino;

const MAX_WRITE: u32 = 1 << 20;
/// Fewer than our threads, so that the kernel's read-ahead and write-back cannot occupy them all.
const MAX_BACKGROUND: u16 = 16;

/// Without these, ACLs would not be enforced or inherited, and nothing could be opened.
const NEEDED: InitFlags = InitFlags::FUSE_POSIX_ACL
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_NO_OPEN_SUPPORT)
    .union(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
/// Without these, the kernel asks more often, or refuses file handles or mappings with `direct_io`.
const WANTED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);

/// Enforcing ACLs makes the kernel check all permissions, so it is asked to only if `checked`.
pub fn negotiate(config: &mut KernelConfig, checked: bool) -> io::Result<()> {
    let refused = |what| io::Error::other(format!("this kernel's FUSE lacks {what}"));
    let mut flags = NEEDED | WANTED & config.capabilities();
    flags.set(InitFlags::FUSE_POSIX_ACL, checked);
    config.add_capabilities(flags).map_err(|lacking| refused(format!("{lacking:?}")))?;
    config.set_max_write(MAX_WRITE).map_err(|_| refused("1 MiB writes".into()))?;
    config.set_max_background(MAX_BACKGROUND).map_err(|_| refused("a queue limit".into()))?;
    Ok(())
}

/// Whether open may go unanswered. Before Linux 6.18.3, only a file that we had opened was sure to
/// keep its inode while it was read ahead. If we then ran short of memory, the kernel could evict
/// that inode on our time, and wait for pages that only we can fill.
pub fn can_skip_open() -> bool {
    nix::sys::utsname::uname()
        .is_ok_and(|name| version(&name.release().to_string_lossy()) >= [6, 18, 3])
}

fn version(release: &str) -> [u32; 3] {
    let numbers = release.split(|c: char| !c.is_ascii_digit() && c != '.').next().unwrap_or("");
    let mut numbers = numbers.split('.').map(|number| number.parse().unwrap_or(0));
    [(); 3].map(|()| numbers.next().unwrap_or(0))
}

#[derive(Clone)]
pub struct Kernel(pub Notifier, pub Numbers);

impl Kernel {
    /// This never waits.
    pub fn forget_attributes(&self, ino: Ino) {
        self.forget(ino, -1, 0);
    }

    /// The kernel looks for changes only once it has cached all of a listing, so a part that it has
    /// must be dropped. Call this while it asks for a change there: then nobody is listing.
    pub fn forget_listing(&self, dir: Ino) {
        self.forget(dir, 0, 0);
    }

    /// Has it write the dirty pages of a range to us, and drop them all. Call it `aside`.
    pub fn forget_pages(&self, ino: Ino, bytes: &Range<u64>) {
        self.forget(ino, bytes.start as i64, (bytes.end - bytes.start) as i64);
    }

    /// Waits for the directory's lock, so call it `aside`.
    pub fn forget_name(&self, dir: Ino, name: &[u8]) {
        complain(self.0.inval_entry(self.1.node(dir), OsStr::from_bytes(name)));
    }

    fn forget(&self, ino: Ino, offset: i64, len: i64) {
        complain(self.0.inval_inode(self.1.node(ino), offset, len));
    }

    /// Runs `work` on a thread of its own, where it may wait for requests to be served.
    pub fn aside(&self, work: impl FnOnce(&Self) + Send + 'static) {
        let kernel = self.clone();
        complain(std::thread::Builder::new().spawn(move || work(&kernel)).map(drop));
    }
}

fn complain(result: io::Result<()>) {
    if let Err(error) = result {
        log::warn!("cannot update the kernel's cache: {error}");
    }
}

#[test]
fn a_release_counts_up_to_its_first_suffix() {
    let releases = ["6.18.44-fc-v3", "6.18-rc7", "5.14.0-503.el9.x86_64", "7.0.1+"];
    assert_eq!(releases.map(version), [[6, 18, 44], [6, 18, 0], [5, 14, 0], [7, 0, 1]]);
}
