//! The local cache of frames: a directory of files that are named by their hash.
//!
//! All of a user's processes share it, and any of them may be killed or stopped. So:
//!
//! 1. Nothing in it is trusted. Its readers verify what they get, and any failure here only costs a fetch.
//! 2. A file is written under another name, and then renamed.
//! 3. The file `ledger` has the bytes that are taken. They are added before a file is written, so the
//!    count is never too low. When it passes the limit, the directory is counted, and the files that were
//!    used longest ago go.
//! 4. Whoever fetches a frame locks one byte of the ledger, which its hash picks. Others wait for that, but
//!    not for long.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use blake3::Hash;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::geteuid;
use parking_lot::Mutex;
use zerocopy::IntoBytes;

use crate::device::file::{byte_lock, check_ulimit};

const DEFAULT_LIMIT: u64 = 10 << 30;
const LEDGER: &str = "ledger";
/// The byte of the ledger whose lock guards the count.
const COUNT: u64 = 0;
/// How long we wait for another's lock. After that we take its holder for stopped, and wait for none for a while.
const WAIT: Duration = Duration::from_secs(5);
const DISTRUST: Duration = Duration::from_secs(60);
/// The host gives files room in blocks of about this size.
const BLOCK: u64 = 4096;

pub struct Store {
    pub dir: PathBuf,
    pub limit: u64,
    /// When a wait for another has last been in vain.
    waited_in_vain: Mutex<Option<Instant>>,
}

/// A file in the store.
pub struct Kept {
    path: PathBuf,
    pub size: u64,
    used: SystemTime,
}

/// The frames that one thread is to fetch. Dropping it gives them up.
pub struct Claim(Option<File>);

impl Claim {
    /// Takes the frame, unless someone else has it. Without locks everyone gets it.
    pub fn take(&self, hash: &Hash) -> bool {
        self.0.as_ref().is_none_or(|ledger| set_lock(ledger, libc::F_WRLCK, byte_of(hash)))
    }

    pub fn give_up(&self, hash: &Hash) {
        if let Some(ledger) = &self.0 {
            set_lock(ledger, libc::F_UNLCK, byte_of(hash));
        }
    }
}

fn byte_of(hash: &Hash) -> u64 {
    let [first, ..] = hash.as_bytes().as_chunks().0 else { unreachable!("a hash has 32 bytes") };
    COUNT + 1 + (u64::from_le_bytes(*first) >> 2)
}

/// Returns false if someone else has a lock on that byte.
fn set_lock(file: &File, kind: i32, at: u64) -> bool {
    !matches!(
        fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(kind, at))),
        Err(Errno::EAGAIN | Errno::EACCES)
    )
}

impl Store {
    /// The store that the environment names. It is made when it is first needed.
    pub fn of_user() -> io::Result<Self> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let xdg = variable("XDG_CACHE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
        let usual =
            xdg.or_else(|| Some(std::env::home_dir()?.join(".cache"))).map(|dir| dir.join("sixfs"));
        let dir = variable("SIXFS_CACHE_DIR")
            .map(PathBuf::from)
            .or(usual)
            .unwrap_or_else(std::env::temp_dir);
        let limit = variable("SIXFS_CACHE_SIZE").map_or(Ok(DEFAULT_LIMIT), |text| {
            let units = parse_size::Config::new().with_binary().with_default_factor(1 << 10);
            units.parse_size(text.as_encoded_bytes().trim_ascii())
        });
        let limit = limit.map_err(|_| {
            io::Error::new(ErrorKind::InvalidInput, "SIXFS_CACHE_SIZE must be a size, such as 10G")
        })?;
        // A site may name one directory for all its users.
        Ok(Self {
            dir: std::path::absolute(dir)?.join(format!("frames-{}", geteuid())),
            limit,
            waited_in_vain: Mutex::default(),
        })
    }

    fn path(&self, hash: &Hash) -> PathBuf {
        self.dir.join(hash.to_hex().as_str())
    }

    pub fn has(&self, hash: &Hash) -> bool {
        self.path(hash).is_file()
    }

    /// At most `most` bytes of what is kept under this name, unverified.
    pub fn get(&self, hash: &Hash, most: u64) -> Option<Vec<u8>> {
        let file = open(File::options().read(true), &self.path(hash)).ok()?;
        let len = file.metadata().ok()?.len().min(most);
        let mut bytes = vec![0; len as usize];
        (&file).read_exact(&mut bytes).ok()?;
        // In a store that is read-only, the order does not matter.
        let _ = file.set_modified(SystemTime::now());
        Some(bytes)
    }

    pub fn put(&self, hash: &Hash, bytes: &[u8]) -> io::Result<()> {
        check_ulimit(bytes.len() as u64)?;
        self.take_room((bytes.len() as u64).next_multiple_of(BLOCK))?;
        let path = self.path(hash);
        let unfinished = path.with_extension(uuid::Uuid::new_v4().simple().to_string());
        let file = open(File::options().write(true).create_new(true), &unfinished)?;
        file.write_all_at(bytes, 0).and_then(|()| fs::rename(&unfinished, path)).inspect_err(|_| {
            // If this fails too, it goes when it is the oldest.
            let _ = fs::remove_file(&unfinished);
        })
    }

    /// Whether a wait for another's lock that `began` at some time is to go on.
    pub fn may_wait(&self, began: Instant) -> bool {
        let mut in_vain = self.waited_in_vain.lock();
        if began.elapsed() > WAIT {
            *in_vain = Some(Instant::now());
        }
        // A sound holder of the count needs no longer than this.
        began.elapsed() < Duration::from_millis(2)
            || in_vain.is_none_or(|time| time.elapsed() > DISTRUST)
    }

    /// Whether a file of `size` bytes would stay whole in it.
    pub fn can_hold(&self, size: u64) -> bool {
        size <= self.limit - self.limit / 8
    }

    pub fn claim(&self) -> Claim {
        Claim(self.ledger().ok())
    }

    /// Opens the ledger anew, since a lock belongs to one open file. Makes the store if it is missing.
    fn ledger(&self) -> io::Result<File> {
        if !self.exists()? {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.dir)?;
            self.exists()?;
        }
        open(File::options().read(true).write(true).create(true), &self.dir.join(LEDGER))
    }

    /// Refuses a directory that others could read or change.
    fn exists(&self) -> io::Result<bool> {
        match self.dir.symlink_metadata() {
            Ok(meta)
                if meta.is_dir() && meta.uid() == geteuid().as_raw() && meta.mode() & 0o77 == 0 =>
            {
                Ok(true)
            }
            Ok(_) => Err(io::Error::other("it is not a directory of your own with mode 700")),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// The ledger, with its count locked.
    fn lock_count(&self) -> io::Result<File> {
        let ledger = self.ledger()?;
        let began = Instant::now();
        while !set_lock(&ledger, libc::F_WRLCK, COUNT) {
            if !self.may_wait(began) {
                return Err(ErrorKind::ResourceBusy.into());
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(ledger)
    }

    fn take_room(&self, size: u64) -> io::Result<()> {
        let most = self
            .limit
            .checked_sub(size)
            .ok_or(io::Error::other("SIXFS_CACHE_SIZE is too small"))?;
        let ledger = self.lock_count()?;
        // The count is followed by its complement, so that damage shows.
        let mut count = [0u64; 2];
        let is_sound =
            ledger.read_exact_at(count.as_mut_bytes(), 0).is_ok() && count[0] == !count[1];
        let taken =
            if is_sound && count[0] <= most { count[0] } else { self.shrink(most - most / 8)? };
        ledger.write_all_at([taken + size, !(taken + size)].as_bytes(), 0)
    }

    /// Removes the oldest files until at most `most` bytes are left, and returns how many are.
    fn shrink(&self, most: u64) -> io::Result<u64> {
        let mut files = self.list()?;
        files.sort_unstable_by_key(|file| std::cmp::Reverse(file.used));
        let mut taken: u64 = files.iter().map(|file| file.size).sum();
        while taken > most
            && let Some(oldest) = files.pop()
        {
            match fs::remove_file(oldest.path) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => taken -= oldest.size,
            }
        }
        Ok(taken)
    }

    pub fn list(&self) -> io::Result<Vec<Kept>> {
        if !self.exists()? {
            return Ok(Vec::new());
        }
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry.ok()?;
            let (path, meta) = (entry.path(), entry.metadata().ok().filter(|meta| meta.is_file())?);
            Hash::from_hex(path.file_stem()?.as_encoded_bytes()).ok()?;
            Some(Kept {
                path,
                size: meta.len().next_multiple_of(BLOCK),
                used: meta.modified().ok()?,
            })
        };
        Ok(self.dir.read_dir()?.filter_map(describe).collect())
    }

    pub fn clear(&self) -> io::Result<()> {
        if !self.exists()? {
            return Ok(());
        }
        let ledger = self.lock_count()?;
        self.shrink(0)?;
        ledger.set_len(0)
    }
}

/// Opens a file of the store. Whatever else has its name must not make us wait.
fn open(options: &mut fs::OpenOptions, path: &Path) -> io::Result<File> {
    options.mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)
}
