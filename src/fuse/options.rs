//! How a filesystem is shown, and to whom.

use std::path::Path;

use fuser::{MountOption, SessionACL};

/// Enough for many clients to wait for the disk while others are served from the cache.
const THREADS: usize = 20;

/// Who may use a mount, besides its owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Admit {
    #[default]
    Nobody,
    Root,
    All,
}

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    /// Flags for the kernel, such as `ro` and `suid`.
    pub kernel: Vec<MountOption>,
    pub admit: Admit,
    /// No permission is checked.
    pub fakeroot: bool,
    /// The mount is to be the upper layer of an overlayfs.
    pub overlay: bool,
    /// Changes do not reach the image, and are thrown away at the end.
    pub scratch: bool,
    pub direct_io: bool,
    pub no_poll: bool,
    pub sync: bool,
    pub dirsync: bool,
    /// The owner that every file is shown to have.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// What `df` shows in place of the image.
    pub fsname: Option<String>,
    /// The directory of the image that is the root of the mount.
    pub subdir: Option<String>,
    /// How many threads serve requests, if the process's limits allow fewer than `THREADS`.
    pub threads: Option<usize>,
    /// Do not hold a lease on the image.
    pub no_lease: bool,
    /// The groups that the user had before our user namespace was made, if we have made it.
    pub member_of: Option<Vec<u32>>,
}

impl MountOptions {
    pub fn is_read_only(&self) -> bool {
        self.kernel.contains(&MountOption::RO)
    }

    pub fn writes_image(&self) -> bool {
        !self.is_read_only() && !self.scratch
    }

    pub fn threads(&self) -> usize {
        self.threads.unwrap_or(THREADS)
    }

    pub fn config(&self, image: &Path) -> fuser::Config {
        let mut config = fuser::Config::default();
        config.mount_options = self.kernel.clone();
        let fsname = self.fsname.clone().unwrap_or_else(|| image.to_string_lossy().into());
        config.mount_options.push(MountOption::FSName(fsname));
        // As root, fuser drops `MountOption::Subtype`.
        config.mount_options.push(MountOption::CUSTOM("subtype=sixfs".into()));
        if !self.fakeroot {
            config.mount_options.push(MountOption::DefaultPermissions);
        }
        config.acl = match self.admit {
            Admit::Nobody => SessionACL::Owner,
            Admit::Root => SessionACL::RootAndOwner,
            Admit::All => SessionACL::All,
        };
        config.n_threads = Some(self.threads());
        config
    }
}
