//! The kernel's table of mounts, and unmounting.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use procfs_core::process::MountInfo;

use super::stack;

pub struct Mount {
    id: i32,
    /// The id of the mount that it is on.
    parent: i32,
    /// `major:minor`, which names the connection.
    pub device: String,
    pub dir: PathBuf,
    pub source: PathBuf,
    pub is_sixfs: bool,
    /// Who mounted it, if it is a FUSE mount.
    pub owner: Option<u32>,
}

impl Mount {
    /// Whether no other mount covers it.
    fn is_on_top(&self) -> bool {
        containing(&self.dir).is_ok_and(|(top, _)| top.device == self.device)
    }

    /// Whether its daemon has died.
    pub fn is_dead(&self) -> bool {
        matches!(nix::sys::statfs::statfs(&self.dir), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
    }
}

/// The places where the sixfs connection `device` can be unmounted now, newest first.
pub fn of(device: &str) -> io::Result<impl Iterator<Item = Mount>> {
    Ok(all()?.into_iter().rev().filter(move |mount| mount.device == device && mount.is_on_top()))
}

/// Unmounts the sixfs mounts on `dir` whose daemons have died.
pub fn clear_dead(dir: &Path) -> io::Result<()> {
    while let Some(mount) = on(dir)
        && mount.is_dead()
    {
        unmount(&mount.dir, MntFlags::MNT_DETACH)?;
    }
    Ok(())
}

/// Whether `dir` is the mount point of a sixfs mount whose daemon has gone.
pub fn is_dead(dir: &Path) -> bool {
    on(dir).is_some_and(|mount| mount.is_dead())
}

/// The sixfs mount whose mount point is `dir`, if that is the one that is seen there.
pub fn on(dir: &Path) -> Option<Mount> {
    let (mount, dir) = containing(dir).ok()?;
    if mount.dir == dir { Some(mount) } else { None }
}

/// The byte that three octal digits at the start of `text` stand for.
fn octal_byte(text: &[u8]) -> Option<u8> {
    let digits = str::from_utf8(text.get(..3)?).ok()?;
    u8::from_str_radix(digits, 8).ok()
}

/// Undoes the kernel's `\ooo` escapes.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        if byte == b'\\'
            && let Some(code) = octal_byte(rest)
        {
            bytes.push(code);
            field = &rest[3..];
        } else {
            bytes.push(byte);
            field = rest;
        }
    }
    OsString::from_vec(bytes).into()
}

fn parse(line: &[u8]) -> Option<Mount> {
    // The parser wants text, so other bytes are escaped as the kernel escapes a space.
    let escape =
        |&byte: &u8| if byte.is_ascii() { char::from(byte).into() } else { format!("\\{byte:o}") };
    let info = MountInfo::from_line(&String::from_iter(line.iter().map(escape))).ok()?;
    Some(Mount {
        id: info.mnt_id,
        parent: info.pid,
        device: info.majmin,
        dir: unescape(info.mount_point.as_os_str().as_encoded_bytes()),
        source: unescape(info.mount_source.unwrap_or_default().as_bytes()),
        is_sixfs: info.fs_type == "fuse.sixfs",
        owner: info.super_options.get("user_id").and_then(|id| id.as_ref()?.parse().ok()),
    })
}

/// This process's mounts, oldest first.
pub fn all() -> io::Result<Vec<Mount>> {
    let table = std::fs::read("/proc/self/mountinfo")?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// Where a filesystem of any type is mounted from `image`, directly or through a loop device.
pub fn made_from(image: &Path) -> Option<PathBuf> {
    let image = image.canonicalize().ok()?;
    let is_image = |source: &Path| {
        source == image || (source.starts_with("/dev") && stack::rests_on(source, &image))
    };
    // Without /proc there is no table to ask, and the locks still guard our own mounts.
    all().ok()?.into_iter().find(|mount| is_image(&mount.source)).map(|mount| mount.dir)
}

/// The canonical form of `dir`. The root of a mount that is dead, or closed to this user, cannot be
/// looked at. In that case only its parent is resolved.
pub fn resolve(dir: &Path) -> io::Result<PathBuf> {
    let dir = std::path::absolute(dir)?.components().collect::<PathBuf>();
    let error = match dir.canonicalize() {
        Ok(resolved) => return Ok(resolved),
        Err(error) => error,
    };
    if error.kind() != io::ErrorKind::NotFound
        && let Some(parent) = dir.parent()
        && let Some(name) = dir.file_name()
    {
        return Ok(parent.canonicalize()?.join(name));
    }
    Err(error)
}

/// The mount of any type that the canonical path `dir` is in. This asks only the table.
pub fn holding(dir: &Path) -> io::Result<Option<Mount>> {
    let mut above = all()?;
    above.retain(|mount| dir.starts_with(&mount.dir));
    // The newest need not be on top: one that comes from another namespace is put below ours.
    let covered = Vec::from_iter(above.iter().map(|mount| (mount.parent, mount.dir.clone())));
    above.retain(|mount| {
        mount.id == mount.parent || !covered.contains(&(mount.id, mount.dir.clone()))
    });
    Ok(above.into_iter().max_by_key(|mount| mount.dir.as_os_str().len()))
}

/// Returns the sixfs mount that `dir` is in, and the canonical form of `dir`. The mount need not be
/// alive, nor open to this user.
pub fn containing(dir: &Path) -> io::Result<(Mount, PathBuf)> {
    let dir = resolve(dir)?;
    match holding(&dir)? {
        Some(mount) if mount.is_sixfs => Ok((mount, dir)),
        _ => Err(io::Error::other("not a sixfs mount")),
    }
}

/// Unmounts `dir`, through fusermount3 if we lack the right to do it ourselves.
pub fn unmount(dir: &Path, flags: MntFlags) -> io::Result<()> {
    let lazy = flags.contains(MntFlags::MNT_DETACH);
    match umount2(dir, flags) {
        Err(Errno::EPERM) => {}
        result => return Ok(result?),
    }
    let mut helper = Command::new("fusermount3");
    helper.arg(if lazy { "-uz" } else { "-u" }).arg("--").arg(dir);
    let output = helper
        .output()
        .map_err(|error| io::Error::other(format!("cannot run fusermount3: {error}")))?;
    if output.status.success() {
        return Ok(());
    }
    match String::from_utf8_lossy(&output.stderr).trim() {
        "" => Err(io::Error::other(format!("fusermount3 has failed: {}", output.status))),
        complaint => Err(io::Error::other(complaint)),
    }
}

#[test]
fn mountinfo_paths_are_unescaped() {
    let line = br"91 29 0:47 / /mnt/a\040b rw shared:3 - fuse.sixfs /x\134y,z.img rw,user_id=1000";
    let mount = parse(line).unwrap();
    assert_eq!(
        (mount.dir.to_str(), mount.source.to_str()),
        (Some("/mnt/a b"), Some(r"/x\y,z.img"))
    );
    assert_eq!((mount.is_sixfs, mount.owner, &*mount.device), (true, Some(1000), "0:47"));
    let odd = parse(b"91 29 0:47 / /caf\xe9 rw - fuse.sixfs img rw").unwrap();
    assert_eq!(odd.dir.as_os_str().as_encoded_bytes(), b"/caf\xe9");
}
