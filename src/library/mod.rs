//! The filesystem as a library: paths in, `io::Error` out. It does for a program what the kernel and
//! `fuse` do for a mount. The commands open their filesystems through it too.
//!
//! # Locks, in order
//!
//! 1. `Session::names`. A call that takes a name away has it alone, and all other calls on paths
//!    share it. So no inode is freed between the lookup of its path and its use.
//! 2. A file's position.
//! 3. `Session::fs`, which only closing has alone.
//! 4. Those of `fs`.

mod attributes;
mod copy;
mod events;
mod file;
mod metadata;
mod names;
mod open_options;
mod options;
mod path;
mod session;
mod whole;

use std::fmt;
use std::io::{self, Read, Write};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use crate::cache::Stats;
use crate::device::ImageHandle;
use crate::error::Result;
use crate::fs::{Fs, New};
use crate::sys::proc::umask;
pub use events::{Event, Watcher};
pub use file::File;
pub use metadata::{DirEntry, FileType, Metadata};
pub use open_options::OpenOptions;
pub use options::Options;
use session::{Session, User};
pub use whole::Space;

/// A filesystem that is open. Its methods are named after the functions of [`std::fs`].
///
/// ```
/// use sixfs::{Filesystem, device::Memory};
///
/// let fs = Filesystem::options().format_device(Memory::new(16 << 20))?;
/// fs.write("/greeting", "hello")?;
/// std::thread::scope(|threads| {
///     threads.spawn(|| assert_eq!(fs.read("/greeting").unwrap(), b"hello"));
/// });
/// assert_eq!(fs.read("/missing").unwrap_err().kind(), std::io::ErrorKind::NotFound);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Paths and permissions
///
/// All paths start at the image's root, and so do the targets of absolute symlinks. No permission
/// is checked. New files belong to the process's user and group, and obey the umask that the process
/// had when it opened the filesystem.
///
/// # Durability
///
/// A change survives the program's end from when its call returns. Against a power cut, changes are
/// committed in the background, within five seconds. [`File::sync_all`] and
/// [`Filesystem::sync_all`] wait for that. Opening a filesystem recovers it from a crash.
///
/// A clone is the same open filesystem. That is closed when all clones and all its [`File`]s have been
/// dropped. An error can then only be logged,
/// so call [`Filesystem::close`] if you need to know. [`std::process::exit`] drops nothing, and is like a crash.
///
/// # Errors
///
/// A call on an open filesystem fails with the errno that a mount would give, such as `ENOSPC`,
/// `EIO` for a failing disk, or `EUCLEAN` for damaged metadata. The cause of a disk's failure or of
/// damage goes to the [`log`] crate, so the logger must not write to this filesystem.
#[derive(Clone)]
pub struct Filesystem {
    session: Arc<Session>,
    umask: u32,
    /// The file that it is in, if it has been opened by a path. That is closed with the session.
    image: Weak<ImageHandle>,
    /// What a packed copy is to be encrypted with.
    #[cfg(feature = "pack")]
    pub(crate) passphrase: Option<Arc<crate::volume::Passphrase>>,
}

impl Filesystem {
    /// Opens the plain or packed image at `path` for reading. To write, use [`Filesystem::options`].
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().open(path)
    }

    /// Makes a new image at `path`, and opens it for writing. See [`Options::format`].
    pub fn format(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().format(path)
    }

    /// The default options for opening or formatting, to change.
    pub fn options() -> Options {
        Options::default()
    }

    fn start(fs: Fs, user: User) -> io::Result<Self> {
        let session = Arc::new(Session::start(Arc::new(fs), user)?);
        Ok(Self {
            session,
            umask: umask(),
            image: Weak::new(),
            #[cfg(feature = "pack")]
            passphrase: None,
        })
    }

    /// Takes over `fs` for one of our commands.
    pub(crate) fn for_command(fs: Fs) -> io::Result<Self> {
        Self::start(fs, User::Command)
    }

    /// The layer below, for a command that works with inodes, and has only one thread.
    pub(crate) fn inner(&self) -> Arc<Fs> {
        self.session.call(|fs| Ok(fs.clone())).expect("a command closes its filesystem last")
    }

    /// A path to the file that it is in, if there is one.
    pub(crate) fn image(&self) -> Option<PathBuf> {
        Some(self.image.upgrade()?.lasting_path())
    }

    /// Runs `work` on the layer below, while no other call on paths is under way.
    pub(crate) fn alone<T>(&self, work: impl FnOnce(&Arc<Fs>) -> T) -> io::Result<T> {
        let _names = self.session.names.write();
        self.session.call(|fs| Ok(work(fs)))
    }

    /// Puts all changes on disk, and releases the image. Its clones, and any [`File`] that is still
    /// open, fail with `EBADF` from then on.
    pub fn close(self) -> io::Result<()> {
        self.session.close()
    }

    /// Returns when every change that has been made so far is on disk.
    pub fn sync_all(&self) -> io::Result<()> {
        self.session.call(|fs| fs.sync())
    }

    /// What the buffer cache has done since the filesystem was opened.
    pub fn stats(&self) -> Stats {
        self.session.stats()
    }

    /// Starts recording what the buffer cache does, for all threads.
    ///
    /// ```
    /// # let fs = sixfs::Filesystem::options().format_device(sixfs::device::Memory::new(1 << 20))?;
    /// let mut watcher = fs.watch();
    /// fs.write("/note", "one block")?;
    /// for event in watcher.events() {
    ///     println!("{event}");
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn watch(&self) -> Watcher {
        self.session
            .call(|fs| Ok(Watcher::of(fs.cache())))
            .unwrap_or_else(|_| Watcher::of_nothing())
    }

    /// Reads a whole file.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        File::open(self, path)?.read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Reads a whole file, which must be UTF-8.
    pub fn read_to_string(&self, path: impl AsRef<Path>) -> io::Result<String> {
        let text = String::from_utf8(self.read(path)?);
        text.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error.utf8_error()))
    }

    /// Makes a file, or empties it, and writes `content` to it.
    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> io::Result<()> {
        File::create(self, path)?.write_all(content.as_ref())
    }

    /// Runs a call on paths that takes no name away.
    fn with_names<T>(&self, call: impl FnOnce(&Fs) -> Result<T>) -> io::Result<T> {
        let _names = self.session.names.read();
        self.session.call(|fs| call(fs))
    }

    /// Runs a call that may take a name away.
    fn with_names_alone(&self, call: impl FnOnce(&Fs) -> Result<()>) -> io::Result<()> {
        let _names = self.session.names.write();
        self.session.call(|fs| call(fs))
    }

    /// Describes a new inode that belongs to this process.
    fn new_inode(&self, mode: u32) -> New<'static> {
        let (uid, gid) = own_ids();
        New { mode, umask: self.umask, uid, gid, ..New::default() }
    }
}

// A panic in the middle of a change stops the journal, so no later call can build on half of it.
impl UnwindSafe for Filesystem {}
impl RefUnwindSafe for Filesystem {}
impl UnwindSafe for File {}
impl RefUnwindSafe for File {}

impl fmt::Debug for Filesystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let read_only = self.session.call(|fs| Ok(fs.is_read_only())).unwrap_or(true);
        f.debug_struct("Filesystem").field("read_only", &read_only).finish_non_exhaustive()
    }
}

/// The user and the group of this process.
fn own_ids() -> (u32, u32) {
    (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw())
}
