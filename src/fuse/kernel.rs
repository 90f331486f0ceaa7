//! What we need of the kernel, and how its caches are kept correct.
//!
//! The kernel updates its caches after each change that it asked for and that succeeded. After any
//! other change, we must invalidate them. Invalidating takes locks in the kernel. If a caller who
//! waits for this thread may hold such a lock, the work must be done in the background.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use fuser::{InitFlags, KernelConfig, Notifier};

use super::MountOptions;
use super::ids::Numbers;
use crate::layout::Ino;

const MAX_WRITE: u32 = 1 << 20;
/// Fewer than our threads, so that the kernel's read-ahead and write-back cannot occupy them all.
const MAX_BACKGROUND: u16 = 16;

/// Without these, ACLs would not be enforced or inherited. Linux has had both since 4.9.
const NEEDED: InitFlags = InitFlags::FUSE_POSIX_ACL.union(InitFlags::FUSE_DONT_MASK);
/// Without these, the kernel asks more often, or refuses file handles or mappings with `direct_io`.
const WANTED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_NO_OPEN_SUPPORT)
    .union(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);

/// Agrees with the kernel on features and limits, and returns the features.
pub fn negotiate(config: &mut KernelConfig, options: &MountOptions) -> io::Result<InitFlags> {
    let refused = |what| io::Error::other(format!("this kernel's FUSE lacks {what}"));
    let mut flags = NEEDED | (WANTED & config.capabilities());
    if options.fakeroot {
        // Enforcing ACLs would make the kernel check all permissions.
        flags.remove(InitFlags::FUSE_POSIX_ACL);
    }
    if options.overlay {
        // With this flag, the chown that ends a copy-up asks us to clear set-id bits, like any other.
        // Without it the kernel clears them itself, and asks for a file's capabilities at each write.
        flags.remove(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
    }
    if !has_safe_read_ahead() {
        flags.remove(InitFlags::FUSE_NO_OPEN_SUPPORT);
    }
    config.add_capabilities(flags).map_err(|lacking| {
        let names = Vec::from_iter(lacking.iter_names().map(|(name, _)| name));
        refused(format!("{}, which Linux 4.9 has", names.join(" and ")))
    })?;
    config.set_max_write(MAX_WRITE).map_err(|_| refused("1 MiB writes".into()))?;
    config.set_max_background(MAX_BACKGROUND).map_err(|_| refused("a queue limit".into()))?;
    Ok(flags)
}

/// Whether open may go unanswered. Before Linux 6.18.3, only a file that we had opened was sure to
/// keep its inode while it was read ahead. If we then ran short of memory, the kernel could evict
/// that inode from within one of our threads, and wait there for pages that only we can fill. No feature
/// shows that mend, so this alone goes by the version.
fn has_safe_read_ahead() -> bool {
    let Ok(system) = nix::sys::utsname::uname() else { return false };
    version(&system.release().to_string_lossy()) >= [6, 18, 3]
}

fn version(release: &str) -> [u32; 3] {
    let numbers = release.split(|c: char| !c.is_ascii_digit() && c != '.').next().unwrap_or("");
    let mut version = [0; 3];
    for (part, number) in version.iter_mut().zip(numbers.split('.')) {
        *part = number.parse().unwrap_or(0);
    }
    version
}

/// The means to invalidate the kernel's caches.
#[derive(Clone)]
pub struct Kernel {
    pub notifier: Notifier,
    pub numbers: Numbers,
}

impl Kernel {
    /// Drops an inode's cached attributes. This never waits.
    pub fn invalidate_attributes(&self, ino: Ino) {
        self.invalidate_inode(ino, -1, 0);
    }

    /// Drops a directory's cached listing. The kernel looks for changes only once it has cached a
    /// whole listing, so it would keep a partial one that is stale. Call this while serving a
    /// change to the directory, because nobody can be listing it then.
    pub fn invalidate_listing(&self, dir: Ino) {
        self.invalidate_inode(dir, 0, 0);
    }

    /// Makes the kernel write the dirty pages of a range to us, and then drop all pages of the
    /// range. This waits for those writes, so a thread that serves requests must leave another
    /// free, or hand it to a thread that serves none.
    pub fn invalidate_pages(&self, ino: Ino, bytes: &Range<u64>) {
        self.invalidate_inode(ino, bytes.start as i64, (bytes.end - bytes.start) as i64);
    }

    /// Drops a cached name. This waits for the directory's lock, so call it from
    /// [`Kernel::in_background`].
    pub fn invalidate_name(&self, dir: Ino, name: &[u8]) {
        warn_on_error(self.notifier.inval_entry(self.numbers.node(dir), OsStr::from_bytes(name)));
    }

    fn invalidate_inode(&self, ino: Ino, offset: i64, len: i64) {
        warn_on_error(self.notifier.inval_inode(self.numbers.node(ino), offset, len));
    }

    /// Runs `work` on a thread of its own, where it may wait for requests to be served.
    pub fn in_background(&self, work: impl FnOnce(&Self) + Send + 'static) {
        let kernel = self.clone();
        warn_on_error(std::thread::Builder::new().spawn(move || work(&kernel)));
    }
}

fn warn_on_error<T>(result: io::Result<T>) {
    if let Err(error) = result {
        log::warn!("cannot update the kernel's cache: {error}");
    }
}

#[test]
fn a_release_counts_up_to_its_first_suffix() {
    let releases = ["6.18.44-fc-v3", "6.18-rc7", "5.14.0-503.el9.x86_64", "7.0.1+"];
    assert_eq!(releases.map(version), [[6, 18, 44], [6, 18, 0], [5, 14, 0], [7, 0, 1]]);
}
