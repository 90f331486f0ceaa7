//! Making inodes, and giving them more names.

use nix::errno::Errno;
use zerocopy::{FromZeros, IntoBytes};

use super::txn::{Txn, tidy};
use super::{Fs, Inode, acl};
use crate::error::{Result, ensure};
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
        self.change(|tx| tx.create(dir, name, new))
    }

    /// Gives `ino` another name, and holds it until `forget`.
    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Inode> {
        self.add_name(ino, dir, name, false)
    }

    /// `link`, and if a file has that name, takes it from that in the same step.
    pub fn link_over(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Inode> {
        self.add_name(ino, dir, name, true)
    }

    fn add_name(&self, ino: Ino, dir: Ino, name: &[u8], replace: bool) -> Result<Inode> {
        self.change(|tx| {
            let ip = self.peek(ino)?;
            ensure(!ip.is_dir(), Errno::EPERM)?;
            ensure(ip.links < MAX_LINKS, Errno::EMLINK)?;
            let old = if replace { self.find(dir, name)? } else { None };
            if let Some(old) = old {
                self.ensure_removable(&old, false)?;
                tx.set_entry(dir, name, Some(ip.target()))?;
            } else {
                tx.reserve(tx.plan_entry(&self.peek(dir)?, name)?)?;
                tx.add_entry(dir, name, ip.target())?;
            }
            tx.update(ino, |tx, ip| {
                if ip.links == 0 {
                    // Naming a temporary file publishes it, as a rename does.
                    tx.remove_orphan(ip)?;
                    tx.log.expose_data();
                }
                (ip.links, ip.ctime) = (ip.links + 1, self.now());
                Ok(())
            })?;
            self.hold(ino);
            if let Some(old) = old {
                tx.drop_link(old.ino)?;
                tidy(tx.reap(old.ino));
            }
            self.stat(ino)
        })
    }

    /// The inode that `new` describes, as yet without links or blocks.
    pub(super) fn draft(&self, parent: Ino, new: &New<'_>) -> Result<Dinode> {
        let (mut dinode, now) = (Dinode::new_zeroed(), self.now());
        (dinode.mode, dinode.uid, dinode.gid) = (new.mode, new.uid, new.gid);
        (dinode.atime, dinode.mtime, dinode.ctime, dinode.btime) = (now, now, now, now);
        match FileType::from_mode(new.mode).ok_or(Errno::EINVAL)? {
            FileType::Directory => dinode.parent = parent.0,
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

impl Txn<'_> {
    fn create(&mut self, dir: Ino, name: Option<&[u8]>, new: &New<'_>) -> Result<Inode> {
        let (fs, dir) = (self.fs, self.fs.peek(dir)?);
        ensure(dir.is_dir(), Errno::ENOTDIR)?;
        let entry_blocks = name.map_or(Ok(0), |name| self.plan_entry(&dir, name))?;
        let mut dinode = fs.draft(dir.ino, new)?;
        ensure(!dinode.is_dir() || dir.links < MAX_LINKS, Errno::EMLINK)?;
        dinode.links = name.map_or(0, |_| 1 + u32::from(dinode.is_dir()));
        if dir.mode & libc::S_ISGID != 0 && !new.bare {
            dinode.gid = dir.gid;
            dinode.mode |= if dinode.is_dir() { libc::S_ISGID } else { 0 };
        }
        let passed_down = if new.bare { Default::default() } else { fs.read_xattrs(&dir)? };
        let xattrs = acl::inherit(&passed_down, &mut dinode, new.umask);
        ensure(xattrs.is_empty() || xattr::encode(&xattrs).is_some(), Errno::ENOSPC)?;
        let long_target = if dinode.content() == Some(Kind::Symlink) { new.target } else { &[] };
        let own_blocks = long_target.len().div_ceil(BODY) as u32 + u32::from(!xattrs.is_empty());
        self.reserve(entry_blocks + own_blocks)?;

        let ino = self.ialloc(dinode)?;
        let ip = self.update(ino, |tx, ip| {
            tx.write_target(ip, long_target)?;
            tx.write_xattrs(ip, &xattrs)?;
            if name.is_none() {
                tx.add_orphan(ip);
            }
            Ok(*ip)
        })?;
        if let Some(name) = name {
            self.add_entry(dir.ino, name, ip.target())?;
        }
        fs.hold(ino);
        self.finish_orphan(ino).map(|()| ip)
    }

    fn write_target(&mut self, ip: &mut Inode, target: &[u8]) -> Result<()> {
        for (lbn, part) in (0..).zip(target.chunks(BODY)) {
            let (block, _) = self.map(ip, lbn, self.fs.bmap(ip, lbn, 1)?)?;
            let mut buf = self.fs.disk().blank(block, Kind::Symlink.of(ip.ino.0, lbn))?;
            layout::body_mut::<Bytes>(&mut buf)[..part.len()].copy_from_slice(part);
            self.write(buf);
        }
        Ok(())
    }
}
