//! The kernel's table of mounts, and unmounting.
//!
//! A mount that is in use stays, alive or dead, or its users would write to the directory below it. The
//! kernel knows who is left, so sixfs never unmounts lazily of its own accord.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use nix::sys::statfs::fstatfs;
use procfs_core::process::MountInfo;

use super::{open_path, proc, stack};

/// A daemon that has not made its mount does not know its device number. It names its socket in this
/// attribute instead.
pub const CONTROL_SOCKET: &str = "system.sixfs.control";

/// It names the helper, to us and to fuser.
pub const HELPER_VARIABLE: &str = "FUSERMOUNT_PATH";

pub struct Mount {
    id: i32,
    /// `major:minor`, which names the connection.
    pub device: String,
    pub dir: PathBuf,
    pub source: PathBuf,
    pub is_sixfs: bool,
    /// Whether it is a FUSE mount that does not say whose, as a container runtime makes them.
    is_untyped: bool,
    pub is_read_only: bool,
    /// Who mounted it, if it is a FUSE mount.
    pub owner: Option<u32>,
}

impl Mount {
    /// Its root, unless another mount covers that or a directory above it.
    fn root(&self) -> Option<File> {
        open_path(&self.dir).ok().filter(|root| proc::mount_id(root) == Some(self.id))
    }

    /// Whether its daemon is known to have died.
    pub fn is_dead(&self) -> bool {
        let is_cut_off = |errno| matches!(errno, Errno::ENOTCONN | Errno::ECONNABORTED);
        let has_no_socket = || self.listed_sockets().is_ok_and(|names| names.is_empty());
        match self.root().map(fstatfs) {
            Some(Err(errno)) => is_cut_off(errno),
            Some(Ok(answer)) if answer.block_size() != 0 => false,
            // It is closed to our user or group, and the kernel has answered by itself, with zeros. It passes
            // on anyone's request for a system attribute. A daemon in another network namespace shows no socket.
            Some(Ok(_)) => {
                has_no_socket()
                    && xattr::get(&self.dir, CONTROL_SOCKET)
                        .is_err_and(|error| Errno::try_from(error).is_ok_and(is_cut_off))
            }
            // It is covered, so it can be neither asked nor removed.
            None => has_no_socket(),
        }
    }

    fn listed_sockets(&self) -> io::Result<BTreeSet<String>> {
        proc::socket_names(&format!("sixfs/{}/", self.device))
    }

    /// The names of the sockets on which its daemon may be listening.
    pub fn control_sockets(&self) -> io::Result<BTreeSet<String>> {
        let mut names = self.listed_sockets()?;
        if names.is_empty()
            && let Ok(Some(name)) = xattr::get(&self.dir, CONTROL_SOCKET)
        {
            names.insert(String::from_utf8_lossy(&name).into());
        }
        Ok(names)
    }
}

/// The places where the sixfs connection `device` can be unmounted now, newest first.
pub fn of(device: &str) -> io::Result<impl Iterator<Item = Mount>> {
    let is_place = move |mount: &Mount| mount.device == device && mount.root().is_some();
    Ok(all()?.into_iter().rev().filter(is_place))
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
        device: info.majmin,
        dir: unescape(info.mount_point.as_os_str().as_encoded_bytes()),
        source: unescape(info.mount_source.unwrap_or_default().as_bytes()),
        is_sixfs: info.fs_type == "fuse.sixfs",
        is_untyped: info.fs_type == "fuse",
        is_read_only: info.super_options.contains_key("ro"),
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
    let uses_it = |mount: &Mount| is_image(&mount.source) && !(mount.is_sixfs && mount.is_dead());
    all().ok()?.into_iter().find(uses_it).map(|mount| mount.dir)
}

/// The sixfs mount that has been made from `image`, if there is one here. A file may have been renamed, so it
/// is known by its identity, which is in the name of its daemon's socket.
pub fn of_image(image: &Path) -> io::Result<Option<Mount>> {
    // The root of a mount is not looked at, since its daemon may be stuck.
    if on(image).is_some() {
        return Ok(None);
    }
    let identity = image.metadata().ok().map(|meta| stack::identity(&meta));
    let is_from_image = |mount: &Mount| match identity {
        Some((device, inode)) => {
            let start = format!("sixfs/{}/{device}:{inode}+", mount.device);
            proc::socket_names(&start).is_ok_and(|names| !names.is_empty())
        }
        None => mount.source == image && image.to_string_lossy().contains("://"),
    };
    let mut visible = all()?;
    visible.retain(|mount| mount.is_sixfs && mount.root().is_some());
    let (mut found, mut namesakes): (Vec<_>, Vec<_>) = visible.into_iter().partition(is_from_image);
    let name = resolve(image).ok();
    namesakes.retain(|mount| Some(&mount.source) == name.as_ref());
    if found.is_empty()
        && let Some(mount) = namesakes.pop()
    {
        // A dead mount has no socket.
        if !mount.is_dead() {
            return Err(io::Error::other(format!(
                "an earlier file of this name is mounted on {:?}; name that",
                mount.dir
            )));
        }
        found.push(mount);
    }
    if let [first, second, ..] = &found[..] {
        let (first, second) = (&first.dir, &second.dir);
        return Err(io::Error::other(format!(
            "it is mounted on {first:?} and on {second:?}; name one"
        )));
    }
    Ok(found.pop())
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

/// The mount of any type that `dir` is in.
pub fn holding(dir: &Path) -> io::Result<Option<Mount>> {
    let id = proc::mount_id(&open_path(dir)?);
    Ok(all()?.into_iter().find(|mount| Some(mount.id) == id))
}

/// Returns the sixfs mount that `dir` is in, and the canonical form of `dir`. The mount need not be
/// alive, nor open to this user.
pub fn containing(dir: &Path) -> io::Result<(Mount, PathBuf)> {
    let dir = resolve(dir)?;
    let is_ours = |mount: &Mount| {
        mount.is_sixfs
            || mount.is_untyped && mount.control_sockets().is_ok_and(|names| !names.is_empty())
    };
    let mount = holding(&dir)?
        .filter(is_ours)
        .ok_or(io::Error::other("not a sixfs mount, nor the image of one that can be seen here"))?;
    Ok((mount, dir))
}

/// The program that mounts and unmounts for ordinary users, if there is one.
pub fn helper() -> Option<PathBuf> {
    let mut dirs = env::var_os("PATH").unwrap_or_default();
    dirs.push(":/sbin:/bin");
    let named = env::var_os(HELPER_VARIABLE);
    let names = named.map_or(vec!["fusermount3".into(), "fusermount".into()], |name| vec![name]);
    let found = names.iter().find_map(|name| which::which_in(name, Some(&dirs), ".").ok())?;
    std::path::absolute(found).ok()
}

/// Unmounts `dir`, through fusermount3 if we lack the right to do it ourselves.
pub fn unmount(dir: &Path, flags: MntFlags) -> io::Result<()> {
    let lazy = flags.contains(MntFlags::MNT_DETACH);
    match umount2(dir, flags) {
        Err(Errno::EPERM) => {}
        result => return Ok(result?),
    }
    let mut helper =
        Command::new(helper().ok_or(io::Error::other("fusermount3 is not installed"))?);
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
