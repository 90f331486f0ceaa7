//! What is asked of Linux: about processes, mounts and block devices. Nothing else reads `/proc`.

#[cfg(feature = "commands")]
pub mod mounts;
pub mod proc;
pub mod stack;
#[cfg(feature = "filesystem")]
pub mod watch;

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Opens `path` as a place, and not for its content. That asks nothing of a mount whose root it is.
/// While the result is open, that mount is in use.
pub fn open_path(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_PATH).open(path)
}
