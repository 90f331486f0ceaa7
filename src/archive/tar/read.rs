//! A tar archive as a source.

use std::collections::HashMap;

use anyhow::{Result, bail, ensure};

use super::Input;
use super::member::Member;
use super::members::{HARD_LINK, MAX_PATH, Members, each_member, skim};
use crate::archive::node::{Node, NodeId, Skip, Warn, skip};
use crate::archive::report::Concern;
use crate::archive::rules::normalise;
use crate::archive::tree::Tree;
use crate::error::Escaped;
use crate::layout::FileType;

struct Reader {
    top: NodeId,
    /// Whiteouts and excluded files, by path. They get no name in the tree, but a later hard link
    /// may give them one.
    unnamed: HashMap<Vec<u8>, NodeId>,
}

/// Copies a piped archive to its temporary file now, instead of while it is read.
pub fn receive(mut input: Input) -> Result<Input> {
    skim(&mut input, |_| Ok(()))?;
    Ok(input)
}

pub fn read(tree: &mut Tree<'_>, top: NodeId, mut input: Input) -> Result<()> {
    let rules = tree.rules;
    if rules.layer {
        skim(&mut input, |path| {
            if rules.excludes(path) { Ok(()) } else { tree.apply_whiteout(top, path) }
        })?;
    }
    let mut reader = Reader { top, unnamed: HashMap::new() };
    let mut any_kept = false;
    let mut first_skipped = None;
    let ending = each_member(&mut input, |members, member, path| {
        tree.try_to(path, |tree| {
            let result = reader.add(tree, members, member, path);
            any_kept |= result.is_ok();
            if first_skipped.is_none()
                && let Err(error) = &result
                && let Some(why) = error.downcast_ref::<Skip>()
            {
                first_skipped = Some(format!("{}: {why}", Escaped(path)));
            }
            result
        })?;
        Ok(())
    })?;
    if !ending.has_marker {
        tree.warn(
            Concern::Other,
            b"the archive",
            "it has no end marker, so members may be missing",
        );
    }
    if ending.has_more {
        tree.warn(Concern::Other, b"the archive", "the data after its end marker is ignored");
    }
    match first_skipped {
        Some(why) if !any_kept => bail!("no member can be kept: {why}"),
        _ => Ok(()),
    }
}

impl Reader {
    /// Adds a member to the tree. Returns the node that is at `path` now, if it gets that name.
    fn add(
        &mut self,
        tree: &mut Tree<'_>,
        members: &mut Members<'_>,
        member: &Member<'_>,
        path: &[u8],
    ) -> Result<Option<NodeId>> {
        let rules = tree.rules;
        let excluded = rules.excludes(path);
        let warn = |concern, what: &dyn std::fmt::Display| {
            if !excluded {
                rules.report.warn(concern, path, what);
            }
        };
        let node = members.read_node(member, path, &warn)?;
        let is_dir = node.is_dir();
        if excluded && is_dir {
            return Ok(None);
        }
        let added = if member.header.kind() == HARD_LINK {
            self.link(tree, member.link(), node, &warn)
        } else {
            tree.add_with(node, &warn)
        };
        let id = match added {
            Err(error) if excluded && error.is::<Skip>() => return Ok(None),
            added => added?,
        };
        let named = if excluded { None } else { tree.place(self.top, path, id)? };
        if named.is_none() && !is_dir {
            self.unnamed.insert(normalise(path), id);
        }
        Ok(named)
    }

    /// The file that a hard link leads to. In pax, the link may bring that file's data.
    fn link(
        &mut self,
        tree: &mut Tree<'_>,
        target: &[u8],
        mut link: Node,
        warn: Warn<'_>,
    ) -> Result<NodeId> {
        ensure!(target.len() <= MAX_PATH, "its link has over {MAX_PATH} bytes");
        let found = match self.unnamed.get(&normalise(target)) {
            Some(&id) => Some(id),
            None => tree.find_linked(self.top, target)?,
        };
        let Some(id) = found.filter(|&id| !tree.nodes[id].is_dir()) else {
            return skip(format!(
                "it is a hard link to {}, which is no file here",
                Escaped(target)
            ));
        };
        if link.size == 0 {
            return Ok(id);
        }
        let file = &mut tree.nodes[id];
        if file.stored.is_some() {
            warn(
                Concern::Other,
                &"it is a file of its own, since it brings other data than the file it links to",
            );
            return tree.add(link, target);
        }
        if file.is(FileType::File) {
            // Only the link's data is used, so there is no warning about its attributes.
            link.fit(&|_, _| ())?;
            file.size = link.size;
            file.pieces = link.pieces;
            file.content = link.content;
        }
        Ok(id)
    }
}
