//! Inodes with unfinished business: unlinked but still in use, or part-way through a truncation.
//!
//! They are on a list that starts in the superblock, so that the mount after a crash finds them.
//! An inode is freed when it has no links and nobody holds it.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use nix::errno::Errno;

use super::txn::{Txn, tidy};
use super::{Fs, Inode};
use crate::cache::BlockNo;
use crate::error::{Result, ensure, sift};
use crate::layout::{self, BLOCK64, FileType, Group, Ino, Kind, MAX_FILE_BLOCKS};

#[derive(Default)]
pub(super) struct Orphans {
    /// The orphan before each one, since the list on disk only links forward.
    before: HashMap<Ino, Option<Ino>>,
    /// Those that a failed write kept from being finished.
    postponed: Vec<Ino>,
}

/// The inodes that the filesystem's user remembers. For FUSE, these are the lookup counts.
#[derive(Default)]
pub(super) struct Holds(HashMap<Ino, Hold>);

#[derive(Default)]
struct Hold {
    count: u64,
    unlinked: bool,
}

impl Fs {
    /// Keeps an inode from being freed, until `forget`.
    pub fn hold(&self, ino: Ino) {
        self.holds.lock().0.entry(ino).or_default().count += 1;
    }

    /// Holds an inode that is known only by its number, from a file handle that may be stale.
    pub fn hold_by_number(&self, ino: Ino) -> Result<Inode> {
        // The writer's lock keeps it from being freed meanwhile.
        let writer = self.writer.lock();
        ensure(self.ilist_place(ino).is_ok(), Errno::ESTALE)?;
        let (group, bit) = writer.sb.locate_inode(ino);
        ensure(layout::body::<Group>(&self.read_group(group)?).inodes.get(bit), Errno::ESTALE)?;
        let ip = self.stat(ino)?;
        ensure(ip.links > 0 || self.holds.lock().0.contains_key(&ino), Errno::ESTALE)?;
        self.hold(ino);
        Ok(ip)
    }

    /// Ends `count` holds on an inode, and frees it if they were all that kept it.
    pub fn forget(&self, ino: Ino, count: u64) -> Result<()> {
        if self.release(ino, count) { self.reclaim(ino) } else { Ok(()) }
    }

    /// The quick half of `forget`. Returns whether the other, `reclaim`, is needed.
    pub fn release(&self, ino: Ino, count: u64) -> bool {
        match self.holds.lock().0.entry(ino) {
            Entry::Occupied(hold) if hold.get().count <= count => hold.remove().unlinked,
            Entry::Occupied(mut hold) => {
                hold.get_mut().count -= count;
                false
            }
            Entry::Vacant(_) => false,
        }
    }

    pub fn reclaim(&self, ino: Ino) -> Result<()> {
        self.admit_freeing()?.reap(ino)
    }

    /// Whether an inode without links must be kept. If so, its last `forget` will free it.
    fn keep_unlinked(&self, ino: Ino) -> bool {
        self.holds.lock().0.get_mut(&ino).map(|hold| hold.unlinked = true).is_some()
    }
}

impl Txn<'_> {
    /// Puts a locked inode on the list, unless it is there.
    pub fn add_orphan(&mut self, ip: &mut Inode) {
        if let Entry::Vacant(entry) = self.orphans.before.entry(ip.ino) {
            entry.insert(None);
            ip.next_orphan = std::mem::replace(&mut self.sb.first_orphan, ip.ino.0);
            self.orphans
                .before
                .entry(Ino(ip.next_orphan))
                .and_modify(|before| *before = Some(ip.ino));
            self.note_change();
        }
    }

    /// Makes `next` follow `before` on the list, or start it.
    pub fn link_orphan(&mut self, before: Option<Ino>, next: u32) -> Result<()> {
        let Some(before) = before else {
            self.sb.first_orphan = next;
            return Ok(());
        };
        self.update(before, |_, before| {
            before.next_orphan = next;
            Ok(())
        })
    }

    /// Takes a locked inode off the list, if it is there.
    pub fn remove_orphan(&mut self, ip: &mut Inode) -> Result<()> {
        let Some(&before) = self.orphans.before.get(&ip.ino) else { return Ok(()) };
        let next = std::mem::take(&mut ip.next_orphan);
        self.link_orphan(before, next)?;
        self.orphans.before.remove(&ip.ino);
        self.orphans.before.entry(Ino(next)).and_modify(|its| *its = before);
        self.note_change();
        Ok(())
    }

    /// Frees an orphan's blocks past its end or, if nothing keeps it, all of it.
    pub fn finish_orphan(&mut self, ino: Ino) -> Result<()> {
        if !self.orphans.before.contains_key(&ino) {
            return Ok(());
        }
        self.update(ino, |tx, ip| match ip.links {
            0 if tx.fs.keep_unlinked(ino) => Ok(()),
            0 => tx.free_inode(ip),
            _ => tx.finish_truncation(ip),
        })
    }

    /// `finish_orphan` as an operation of its own. If a write fails, the next commit tries again.
    pub fn reap(&mut self, ino: Ino) -> Result<()> {
        let result = self.attempt(|tx| tx.finish_orphan(ino));
        if result.as_ref().is_err_and(|error| error.damage().is_none()) {
            self.orphans.postponed.push(ino);
        }
        result
    }

    pub fn finish_postponed(&mut self) {
        for ino in std::mem::take(&mut self.orphans.postponed) {
            tidy(self.reap(ino));
        }
    }

    /// Frees a file's blocks past its end. Unless it is also unlinked, it is then no orphan.
    pub fn finish_truncation(&mut self, ip: &mut Inode) -> Result<()> {
        if ip.file_type() == FileType::File {
            self.zero_within_block(ip, ip.size..ip.size.next_multiple_of(BLOCK64))?;
            self.unmap(ip, ip.size_in_blocks(), MAX_FILE_BLOCKS)?;
        }
        self.step_on(ip)?;
        if ip.links > 0 { self.remove_orphan(ip) } else { Ok(()) }
    }

    fn free_inode(&mut self, ip: &mut Inode) -> Result<()> {
        if matches!(ip.content(), Some(Kind::Data | Kind::Directory)) {
            self.unmap(ip, 0, MAX_FILE_BLOCKS)?;
        }
        self.step_on(ip)?;
        // Find a damaged group now, while that costs nothing.
        self.fs.read_group(self.sb.locate_inode(ip.ino).0)?;
        self.free_xattrs(ip)?;
        // A symlink is not whole without its blocks, so they go in the same step.
        if ip.content() == Some(Kind::Symlink) {
            for block in ip.addr[..2].iter().filter_map(|&address| BlockNo::new(address)) {
                self.bfree(block, 1)?;
            }
        }
        self.remove_orphan(ip)?;
        self.ifree(ip)
    }

    /// Finishes every orphan, when nobody can be using one: at mount and at unmount. One that is
    /// damaged is left for fsck.
    pub fn finish_orphans(&mut self) -> Result<()> {
        self.fs.holds.lock().0.clear();
        let (mut before, mut next, mut all) = (None, self.sb.first_orphan, Vec::new());
        self.orphans.before.clear();
        while let Some(ino) = Ino::new(next) {
            let unseen = !self.orphans.before.contains_key(&ino);
            let Some(ip) = skip_damage(self.fs.peek(ino))?.filter(|_| unseen) else {
                log::error!("the orphan list goes astray at inode {ino}; run sixfs fsck");
                self.attempt(|tx| tx.link_orphan(before, 0))?;
                break;
            };
            self.orphans.before.insert(ino, before);
            all.push(ino);
            (before, next) = (Some(ino), ip.next_orphan);
        }
        for ino in all {
            skip_damage(self.attempt(|tx| tx.finish_orphan(ino)))?;
        }
        Ok(())
    }
}

fn skip_damage<T>(result: Result<T>) -> Result<Option<T>> {
    Ok(sift(result)?.inspect_err(|fault| log::error!("cannot free a deleted file: {fault}")).ok())
}
