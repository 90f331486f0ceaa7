//! Making inodes, and giving them more names.

use nix::errno::Errno;
use zerocopy::{FromZeros, IntoBytes};

use crate::error::{Result, ensure};
use crate::fs::Fs;
use crate::fs::file::log_cleanup;
use crate::fs::inode::{Inode, acl};
use crate::fs::txn::Step;
use crate::layout::{self, BODY, Bytes, Dinode, FileType, Ino, Kind, MAX_LINKS, MAX_TARGET, xattr};

/// What a new inode is to be.
#[derive(Clone, Copy, Default)]
pub struct New<'a> {
    /// Type and permissions.
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// For a symlink.
    pub target: &'a [u8],
    /// Whether it takes neither a group nor ACLs from its directory.
    pub bare: bool,
}

impl Fs {
    /// Makes an inode in `dir`, and holds it until `forget`. Without a name it is a temporary file.
    pub fn create(&self, dir: Ino, name: Option<&[u8]>, new: &New<'_>) -> Result<Inode> {
        let mut op = self.begin()?;
        let ip = op.step(|step| step.create(dir, name, new, None))?;
        op.secure()?;
        self.hold(ip.ino);
        if name.is_none() {
            self.keep_unlinked(ip.ino);
        }
        Ok(ip)
    }

    /// Like `create`, but a file or an empty directory that has the name loses it in the same step.
    pub fn create_over(&self, dir: Ino, name: &[u8], new: &New<'_>) -> Result<Inode> {
        let mut op = self.begin()?;
        let old = self.find_replaceable(dir, name)?;
        let ip = op.step(|step| step.create(dir, Some(name), new, old))?;
        op.secure()?;
        self.hold(ip.ino);
        if let Some(old) = old {
            log_cleanup(op.finish_orphan(old));
        }
        Ok(ip)
    }

    /// Gives `ino` another name, and holds it until `forget`.
    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Inode> {
        let mut op = self.begin()?;
        op.step(|step| step.link(ino, dir, name, None))?;
        op.secure()?;
        self.hold(ino);
        self.stat(ino)
    }

    /// Like `link`, but a file or an empty directory that has the name loses it in the same step.
    pub fn link_over(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Inode> {
        let mut op = self.begin()?;
        let old = self.find_replaceable(dir, name)?;
        op.step(|step| step.link(ino, dir, name, old))?;
        op.secure()?;
        self.hold(ino);
        if let Some(old) = old {
            log_cleanup(op.finish_orphan(old));
        }
        self.stat(ino)
    }

    /// The inode that has `name` in `dir`, if any has. A directory must be empty.
    fn find_replaceable(&self, dir: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let Some(old) = self.find(dir, name)? else { return Ok(None) };
        if old.is_dir() {
            self.ensure_empty(&old)?;
        }
        Ok(Some(old.ino))
    }

    /// The inode that `new` describes, as yet without links or blocks.
    pub fn draft(&self, parent: Ino, new: &New<'_>) -> Result<Dinode> {
        let now = self.now();
        let mut dinode = Dinode::new_zeroed();
        dinode.mode = new.mode;
        dinode.uid = new.uid;
        dinode.gid = new.gid;
        dinode.atime = now;
        dinode.mtime = now;
        dinode.ctime = now;
        dinode.btime = now;
        dinode.parent = parent.0;
        match FileType::from_mode(new.mode).ok_or(Errno::EINVAL)? {
            FileType::Char | FileType::Block => dinode.rdev = new.rdev,
            FileType::Symlink => {
                ensure(!new.target.is_empty(), Errno::ENOENT)?;
                ensure(new.target.len() <= MAX_TARGET, Errno::ENAMETOOLONG)?;
                dinode.size = new.target.len() as u64;
                if dinode.content().is_none() {
                    dinode.addr.as_mut_bytes()[..new.target.len()].copy_from_slice(new.target);
                }
            }
            _ => {}
        }
        Ok(dinode)
    }
}

impl Step<'_> {
    /// Makes an inode. Its name, if it gets one, is either new or taken from `old`.
    fn create(
        &mut self,
        dir: Ino,
        name: Option<&[u8]>,
        new: &New<'_>,
        old: Option<Ino>,
    ) -> Result<Inode> {
        let fs = self.fs;
        let dir = fs.peek(dir)?;
        ensure(dir.is_dir(), Errno::ENOTDIR)?;
        let entry_blocks = match name {
            Some(name) if old.is_none() => self.plan_entry(&dir, name)?,
            _ => 0,
        };
        let mut dinode = fs.draft(dir.ino, new)?;
        ensure(!dinode.is_dir() || dir.links < MAX_LINKS, Errno::EMLINK)?;
        if name.is_some() {
            // A directory's `.` is a link too.
            dinode.links = 1 + u32::from(dinode.is_dir());
        }
        if dir.mode & libc::S_ISGID != 0 && !new.bare {
            dinode.gid = dir.gid;
            if dinode.is_dir() {
                dinode.mode |= libc::S_ISGID;
            }
        }
        let passed_down = if new.bare { Default::default() } else { fs.read_xattrs(&dir)? };
        let xattrs = acl::inherit(&passed_down, &mut dinode, new.umask);
        ensure(xattrs.is_empty() || xattr::encode(&xattrs).is_some(), Errno::ENOSPC)?;
        let long_target = if dinode.content() == Some(Kind::Symlink) { new.target } else { &[] };
        let own_blocks = long_target.len().div_ceil(BODY) as u32 + u32::from(!xattrs.is_empty());
        self.need_blocks(entry_blocks + own_blocks)?;

        let ino = self.ialloc(dinode)?;
        let ip = self.update(ino, |step, ip| {
            step.write_target(ip, long_target)?;
            step.write_xattrs(ip, &xattrs)?;
            if name.is_none() {
                step.add_orphan(ip);
            }
            Ok(*ip)
        })?;
        if let Some(name) = name {
            self.give_name(&ip, dir.ino, name, old)?;
        }
        Ok(ip)
    }

    fn write_target(&mut self, ip: &mut Inode, target: &[u8]) -> Result<()> {
        for (lbn, part) in (0..).zip(target.chunks(BODY)) {
            let hole = self.fs.bmap(ip, lbn, 1)?;
            let (block, _) = self.map(ip, hole)?;
            let mut buf = self.fs.disk().blank(block, Kind::Symlink.of(ip.ino.0, lbn))?;
            layout::body_mut::<Bytes>(&mut buf)[..part.len()].copy_from_slice(part);
            self.write(buf);
        }
        Ok(())
    }

    /// Gives `ino` a name in `dir`, which is either new or taken from `old`.
    fn link(&mut self, ino: Ino, dir: Ino, name: &[u8], old: Option<Ino>) -> Result<()> {
        let ip = self.fs.peek(ino)?;
        ensure(!ip.is_dir(), Errno::EPERM)?;
        ensure(ip.links < MAX_LINKS, Errno::EMLINK)?;
        if old.is_none() {
            self.need_entry(dir, name)?;
        }
        self.update(ino, |step, ip| {
            if ip.links == 0 {
                // Naming a temporary file publishes it, as a rename does.
                step.remove_orphan(ip)?;
                step.expose_data();
            }
            ip.links += 1;
            step.note_named(ip, dir);
            Ok(())
        })?;
        self.give_name(&ip, dir, name, old)
    }

    /// Makes `name` in `dir` lead to `ip`, which has counted that link already. `old` loses its link.
    fn give_name(&mut self, ip: &Inode, dir: Ino, name: &[u8], old: Option<Ino>) -> Result<()> {
        let Some(old) = old else { return self.add_entry(dir, name, ip.target()) };
        self.set_entry(dir, name, Some(ip.target()))?;
        self.drop_link(old)
    }
}
