//! Writing a tree into a filesystem, depth first and in the order of its names.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use nix::errno::Errno;

use super::{Content, Node, NodeId, Tree};
use crate::error::{Error, Escaped};
use crate::fs::{Change, Fs, New, SetXattr};
use crate::layout::{BLOCK, BLOCK64, Ino, Time};

/// Files are read in aligned windows of this many bytes.
const WINDOW: u64 = 1 << 20;

/// One step of a walk.
pub(super) enum Visit<'a> {
    /// A name in a directory. `first` is false for further links to one node.
    Name { dir: NodeId, name: &'a [u8], id: NodeId, first: bool },
    /// A node, after all that is in it.
    Done(NodeId),
}

impl Tree {
    /// Walks the tree, and puts the path in front of any error.
    pub(super) fn walk<'a>(&'a self, mut visit: impl FnMut(Visit<'a>) -> Result<()>) -> Result<()> {
        let mut seen = vec![false; self.nodes.len()];
        let mut stack = vec![(0, &b"."[..], self.nodes[0].children.iter())];
        while let Some((dir, _, children)) = stack.last_mut() {
            let (step, name) = match children.next() {
                Some((name, &id)) => {
                    let (dir, first) = (*dir, !std::mem::replace(&mut seen[id], true));
                    stack.extend(first.then(|| (id, &name[..], self.nodes[id].children.iter())));
                    (Visit::Name { dir, name, id, first }, (!first).then_some(&name[..]))
                }
                None => (Visit::Done(*dir), stack.pop().map(|(_, name, _)| name)),
            };
            visit(step).with_context(|| {
                let names: Vec<_> = stack.iter().map(|(_, name, _)| *name).chain(name).collect();
                Escaped(&names.join(&b'/')).to_string()
            })?;
        }
        Ok(())
    }

    /// Fills the empty `fs`, telling `progress` of the bytes written. With an `epoch`, no time is
    /// later than that, and access times, which reading a source changes, equal modification times.
    pub fn fill(&self, fs: &Fs, epoch: Option<Time>, progress: &dyn Fn(u64)) -> Result<()> {
        let (mut inos, mut window) = (vec![Ino::ROOT; self.nodes.len()], Vec::new());
        self.walk(|visit| match visit {
            Visit::Name { dir, name, id, first: false } => {
                Ok(fs.link(inos[id], inos[dir], name).map(drop)?)
            }
            Visit::Name { dir, name, id, first: true } => {
                let node @ &Node { mode, uid, gid, rdev, .. } = &self.nodes[id];
                // Set-id bits and default ACLs come last, so that nothing inherits from them.
                let new =
                    New { mode: mode & !0o7000, umask: 0, uid, gid, rdev, target: node.target() };
                inos[id] = fs.create(inos[dir], Some(name), &new)?.ino;
                node.read_data(&mut window, |offset, bytes| {
                    progress(bytes.len() as u64);
                    Ok(fs.write_all(inos[id], offset, bytes)?)
                })
            }
            Visit::Done(id) => self.nodes[id].finish(fs, inos[id], epoch),
        })
    }
}

impl Node {
    /// Gives `each` the runs of blocks that are not all zeros. So equal content makes equal files,
    /// whichever of its zeros the source kept as holes.
    pub(super) fn read_data(
        &self,
        window: &mut Vec<u8>,
        mut each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let host = match &self.content {
            Content::Host(path) if self.size > 0 => Some(File::open(path)?),
            _ => None,
        };
        let mut pieces = self.pieces.iter().filter(|piece| !piece.bytes.is_empty()).peekable();
        let mut done = 0;
        while let Some(first) = pieces.peek() {
            let start = first.bytes.start.max(done) / BLOCK64 * BLOCK64;
            let limit = start / WINDOW * WINDOW + WINDOW;
            window.clear();
            while let Some(piece) = pieces.peek().filter(|piece| piece.bytes.start < limit) {
                let part = piece.bytes.start.max(start)..piece.bytes.end.min(limit);
                window.resize((part.end - start) as usize, 0);
                let (to, from) = (
                    &mut window[(part.start - start) as usize..],
                    piece.from + part.start - piece.bytes.start,
                );
                match (&self.content, &host) {
                    (Content::Bytes(bytes), _) => {
                        to.copy_from_slice(&bytes[from as usize..][..to.len()])
                    }
                    (Content::Archive(file), _) => file.read_exact_at(to, from)?,
                    (_, Some(file)) => {
                        file.read_exact_at(to, from).context("cannot read it, or it shrank")?
                    }
                    _ => {}
                }
                if pieces.next_if(|piece| piece.bytes.end <= limit).is_none() {
                    break;
                }
            }
            // To the end of the block, so that where the source's pieces end leaves no trace.
            window.resize(
                (window.len().next_multiple_of(BLOCK) as u64).min(self.size - start) as usize,
                0,
            );
            nonzero_runs(window)
                .try_for_each(|run| each(start + run.start as u64, &window[run]))?;
            done = limit;
        }
        Ok(())
    }

    /// Sets what adding content would have changed, or been changed by.
    fn finish(&self, fs: &Fs, ino: Ino, epoch: Option<Time>) -> Result<()> {
        let size = (self.size > fs.stat(ino)?.size).then_some(self.size);
        if size.is_some() || ino == Ino::ROOT {
            fs.setattr(
                ino,
                &Change { size, uid: Some(self.uid), gid: Some(self.gid), ..Change::default() },
            )?;
        }
        for (name, value) in &self.xattrs {
            match fs.setxattr(ino, name, Some(value), SetXattr::Any) {
                Err(Error::Refused(Errno::EOPNOTSUPP)) => log::warn!(
                    "leaving out attribute {}: sixfs has no such namespace",
                    Escaped(name)
                ),
                result => result.with_context(|| format!("attribute {}", Escaped(name)))?,
            }
        }
        let mtime = self.mtime.into_iter().chain(epoch).min();
        let atime = self.atime.filter(|_| epoch.is_none()).or(mtime);
        Ok(fs
            .setattr(
                ino,
                &Change { permissions: Some(self.mode), atime, mtime, ..Change::default() },
            )
            .map(drop)?)
    }
}

fn nonzero_runs(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let is_zero = |block: &[u8]| *block == [0; BLOCK][..block.len()];
    let mut at = 0;
    std::iter::from_fn(move || {
        let start = at + bytes[at..].chunks(BLOCK).position(|block| !is_zero(block))? * BLOCK;
        at = bytes[start..]
            .chunks(BLOCK)
            .position(is_zero)
            .map_or(bytes.len(), |blocks| start + blocks * BLOCK);
        Some(start..at)
    })
}
