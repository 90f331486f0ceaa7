//! How a daemon shows that it is alive, to those who can reach neither its mount nor its socket.
//!
//! It locks one byte past the end of its image, which stands for the minor number of its mount. The
//! image's own lock would not do, since readers share that.

use std::fs::File;
use std::ops::Range;

use nix::fcntl::{FcntlArg, fcntl};

const FIRST_BYTE: i64 = 1 << 61;
/// Linux's minor numbers have 20 bits.
const MINORS: Range<u32> = 0..1 << 20;

fn lock_on(minors: Range<u32>, kind: i32) -> libc::flock {
    let (l_start, l_len) = (FIRST_BYTE + i64::from(minors.start), minors.len() as i64);
    libc::flock { l_type: kind as _, l_whence: 0, l_start, l_len, l_pid: 0 }
}

fn set(image: &File, minors: Range<u32>, kind: i32) {
    // A host that refuses either has no locks to ask about, or shows the image's own on all bytes.
    let _ = fcntl(image, FcntlArg::F_OFD_SETLK(&lock_on(minors, kind)));
}

fn minor_of(device: &str) -> Option<u32> {
    device.split_once(':')?.1.parse().ok()
}

/// Stands for every mount of `image`. A daemon does so until it knows its own.
pub fn claim_all(image: &File) {
    set(image, MINORS, libc::F_RDLCK);
}

/// Stands for the mount whose `major:minor` is `device`, and for no other.
pub fn narrow_to(image: &File, device: &str) {
    if let Some(minor @ 1..) = minor_of(device) {
        set(image, MINORS.start..minor, libc::F_UNLCK);
        set(image, minor + 1..MINORS.end, libc::F_UNLCK);
    }
}

/// Whether it is sure that no daemon stands for the mount `device` of `image`.
pub fn is_absent(image: &File, device: &str) -> bool {
    let Some(minor) = minor_of(device) else { return false };
    let mut lock = lock_on(minor..minor + 1, libc::F_WRLCK);
    fcntl(image, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok() && lock.l_type == libc::F_UNLCK as i16
}
