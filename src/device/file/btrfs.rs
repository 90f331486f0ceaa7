//! Turning off Btrfs's copy-on-write for an image, as `chattr +C` does.
//!
//! Otherwise every write needs new room on the host, and none can be set aside for it. A full host
//! would then refuse the log's writes, and so even a deletion.

use std::io;
use std::os::fd::AsRawFd;

use libc::c_int;
use nix::sys::statfs::{BTRFS_SUPER_MAGIC, fstatfs};

use super::Image;
use crate::device::BlockDevice;

const FS_NOCOW_FL: c_int = 0x0080_0000;

impl Image {
    /// If the image is a file on Btrfs, makes that one which is overwritten in place. All the file's
    /// content is lost then, since Btrfs takes the flag only for an empty file.
    #[allow(unsafe_code)]
    pub(crate) fn turn_off_copy_on_write(&self) -> io::Result<()> {
        nix::ioctl_read_bad!(get_flags, libc::FS_IOC_GETFLAGS, c_int);
        nix::ioctl_write_ptr_bad!(set_flags, libc::FS_IOC_SETFLAGS, c_int);

        let file = &self.handle.file;
        let on_btrfs = fstatfs(file).is_ok_and(|host| host.filesystem_type() == BTRFS_SUPER_MAGIC);
        if !on_btrfs || !file.metadata()?.is_file() {
            return Ok(());
        }
        file.set_len(0)?;
        let mut flags = 0;
        // SAFETY: the descriptor is open, and each call stores or reads one int.
        let marked = unsafe {
            get_flags(file.as_raw_fd(), &mut flags)
                .and_then(|_| set_flags(file.as_raw_fd(), &(flags | FS_NOCOW_FL)))
        };
        if let Err(error) = marked {
            log::warn!("cannot turn off copy-on-write for the image: {error}");
        }
        self.set_size(self.size())
    }
}
