//! Random calls, on few names and mostly on files that exist, so that they meet each other.

use std::{fs, io};

use fastrand::Rng;
use nix::fcntl::{FallocateFlags, OFlag, RenameFlags};
use nix::sys::stat::SFlag;
use nix::sys::time::TimeSpec;
use nix::unistd::AccessFlags;

use crate::call::{Call, Octal};
use crate::look;
use crate::side::{SLOTS, Slot};

/// With no `..` and no `/` among them, no path or symlink leads out of the tree.
const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const ACCESS_ACL: &str = "system.posix_acl_access";
const DEFAULT_ACL: &str = "system.posix_acl_default";
const CAPABILITY: &str = "security.capability";
const XATTRS: [&str; 6] = ["user.a", "user.b", "trusted.a", CAPABILITY, ACCESS_ACL, DEFAULT_ACL];

pub struct Chooser<'a> {
    rng: &'a mut Rng,
    dirs: Vec<String>,
    others: Vec<String>,
}

impl<'a> Chooser<'a> {
    /// Chooses among the files under the current directory.
    pub fn new(rng: &'a mut Rng) -> io::Result<Self> {
        let paths = look::walk(".")?.into_iter();
        let (dirs, others) = paths
            .filter(|path| path == "." || NAMES.iter().any(|name| path.ends_with(name)))
            .partition(|path| fs::symlink_metadata(path).is_ok_and(|file| file.is_dir()));
        Ok(Self { rng, dirs, others })
    }

    pub fn call(&mut self) -> Call {
        use Call::*;
        let slot = Slot(self.rng.usize(..SLOTS));
        match self.rng.u32(..100) {
            0..10 => self.open(slot),
            10 => Close(slot),
            11..14 => Read(slot, self.range()),
            14..19 => Write(slot, self.range()),
            19..21 => WriteNext(slot, self.size()),
            21..25 => MapWrite { slot, range: self.range(), sync: self.rng.bool() },
            25..28 => SeekHoles(slot),
            28 => Fsync(slot),
            29..32 => Ftruncate(slot, self.size()),
            32..36 => Fallocate(slot, self.fallocate_mode(), self.range()),
            36..39 => {
                let from = Slot(self.rng.usize(..SLOTS));
                Copy { from, range: self.range(), to: slot, at: self.size() }
            }
            39..44 => Fchmod(slot, self.mode()),
            44..46 => Fchown(slot, self.id(), self.id()),
            46..49 => LinkOpen(slot, self.place()),
            49..51 => Truncate(self.path(), self.size()),
            51..68 => {
                let dir = self.dir();
                self.change_in(&dir)
            }
            68..70 => Access(self.path(), AccessFlags::from_bits_truncate(self.rng.i32(..))),
            70..75 => Chmod(self.path(), self.mode()),
            75..78 => Chown(self.path(), self.id(), self.id()),
            78 => Lchown(self.path(), self.id(), self.id()),
            79..81 => Utimens(self.path(), self.time(), self.time()),
            81..89 => {
                let name = self.pick(&XATTRS);
                SetXattr(self.path(), name, self.value(name))
            }
            89..91 => RemoveXattr(self.path(), self.pick(&XATTRS)),
            91..94 => Xattrs(self.path()),
            94 => Umask(Octal(self.pick(&[0, 0, 0o002, 0o022, 0o077]))),
            95 if self.rng.u32(..8) == 0 => Crowd(self.dir()),
            95..97 => List(self.dir()),
            _ => {
                let dir = self.dir();
                let (change, room) = (self.change_in(&dir).into(), self.pick(&[48, 120, 4096]));
                ListAround { dir, room, change, finish: self.rng.bool() }
            }
        }
    }

    fn open(&mut self, slot: Slot) -> Call {
        use OFlag as O;
        let access = self.pick(&[O::O_RDONLY, O::O_WRONLY, O::O_RDWR, O::O_RDWR, O::O_RDWR]);
        let extra = self.pick(&[O::empty(), O::empty(), O::O_TRUNC, O::O_APPEND, O::O_EXCL]);
        let (path, how) = match self.rng.u32(..8) {
            0 => (self.dir(), O::O_TMPFILE),
            1..4 => (self.place(), O::O_CREAT),
            _ => (self.path(), O::empty()),
        };
        Call::Open(slot, path, access | extra | how, self.mode())
    }

    /// A call that adds, removes or replaces a name in `dir`.
    fn change_in(&mut self, dir: &str) -> Call {
        use {Call::*, RenameFlags as R, SFlag as S};
        let path = format!("{dir}/{}", self.pick(&NAMES));
        let kinds = [S::S_IFREG, S::S_IFIFO, S::S_IFSOCK, S::S_IFCHR, S::S_IFBLK];
        let renames = [R::empty(), R::empty(), R::RENAME_NOREPLACE, R::RENAME_EXCHANGE];
        match self.rng.u32(..18) {
            0..2 => Mkdir(path, self.mode()),
            2 => Mknod(path, self.pick(&kinds), self.mode()),
            3 => Symlink { target: self.pick(&NAMES).into(), path },
            4 => Link(self.path(), path),
            5..10 => Rename(self.path(), path, self.pick(&renames)),
            10..15 => Unlink(path),
            15 => Rmdir(path),
            _ => Rmdir(self.dir()),
        }
    }

    fn pick<T: Clone>(&mut self, among: &[T]) -> T {
        among[self.rng.usize(..among.len())].clone()
    }

    fn dir(&mut self) -> String {
        self.dirs[self.rng.usize(..self.dirs.len())].clone()
    }

    /// A path that may be free.
    fn place(&mut self) -> String {
        format!("{}/{}", self.dir(), self.pick(&NAMES))
    }

    /// A path that is most likely taken.
    fn path(&mut self) -> String {
        match self.rng.u32(..10) {
            0..2 => self.dir(),
            2..9 if !self.others.is_empty() => self.rng.choice(&self.others).unwrap().clone(),
            _ => self.place(),
        }
    }

    fn mode(&mut self) -> Octal {
        let any = self.rng.u32(..0o1000);
        let special = self.pick(&[0, 0, 0o1000, 0o2000, 0o2000, 0o4000, 0o6000, 0o7000]);
        Octal(special | self.pick(&[0o777, 0o777, 0o767, 0o775, any]))
    }

    fn id(&mut self) -> Option<u32> {
        self.rng.bool().then(|| self.rng.u32(..4))
    }

    fn size(&mut self) -> u64 {
        match self.rng.u32(..3) {
            0 => self.rng.u64(..5000),
            1 => self.rng.u64(..20) * 4096,
            _ => self.rng.u64(..100_000),
        }
    }

    fn range(&mut self) -> std::ops::Range<u64> {
        let start = self.size();
        start..start + self.size()
    }

    fn fallocate_mode(&mut self) -> FallocateFlags {
        use FallocateFlags as F;
        let what = self.pick(&[F::empty(), F::FALLOC_FL_PUNCH_HOLE, F::FALLOC_FL_ZERO_RANGE]);
        what | self.pick(&[F::empty(), F::FALLOC_FL_KEEP_SIZE, F::FALLOC_FL_KEEP_SIZE])
    }

    fn time(&mut self) -> TimeSpec {
        let given = TimeSpec::new(self.rng.i32(..).into(), self.rng.i64(0..1_000_000_000));
        self.pick(&[given, TimeSpec::UTIME_NOW, TimeSpec::UTIME_OMIT])
    }

    fn value(&mut self, name: &str) -> Vec<u8> {
        match name {
            // Revision 2, with one permitted capability.
            CAPABILITY => [0x0200_0000u32, 1 << 10, 0, 0, 0].map(u32::to_le_bytes).concat(),
            ACCESS_ACL | DEFAULT_ACL => self.acl(),
            _ => vec![self.rng.u8(..); self.rng.usize(..12)],
        }
    }

    fn acl(&mut self) -> Vec<u8> {
        // The tags are owner 1, user 2, owning group 4, group 8, mask 16 and others 32.
        let tags = self.pick::<&[u32]>(&[&[1, 4, 32], &[1, 4, 16, 32], &[1, 2, 4, 8, 16, 32]]);
        let mut words = vec![2];
        for tag in tags {
            words.extend([tag | self.pick(&[7, 7, 7, 6, 5, 0]) << 16, self.rng.u32(..4)]);
        }
        words.into_iter().flat_map(u32::to_le_bytes).collect()
    }
}
