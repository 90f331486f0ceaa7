//! A tar archive as a source.
//!
//! Members are only located here. Their bytes are read when the image is filled.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::header::{Header, RECORD, is_header, text};
use super::member::{Global, Member};
use super::pax::{self, Records};
use super::{Input, acl, sparse};
use crate::archive::is_zeros;
use crate::archive::node::{Content, Node, Warn};
use crate::archive::rules::{components, normalise};
use crate::archive::tree::{NodeId, Skip, Tree, skip};
use crate::error::Escaped;
use crate::layout::FileType;

/// The most bytes in one member's extended headers.
const MAX_HEADERS: u64 = 16 << 20;
/// The most bytes in all the global headers together.
const MAX_GLOBAL: usize = 64 << 10;
/// The most bytes in a path.
const MAX_PATH: usize = 1 << 20;
/// The most names in a path.
const MAX_DEPTH: usize = 1 << 16;

/// The kind of header that a hard link has.
const HARD_LINK: u8 = b'1';

struct Reader {
    input: Input,
    top: NodeId,
    /// Whether `sixfs export` wrote the archive, and so ended it with a marker.
    exported: bool,
    /// Whiteouts and excluded files, by path. They get no name in the tree, but a later hard link
    /// may give them one.
    unnamed: HashMap<Vec<u8>, NodeId>,
}

pub fn read(tree: &mut Tree<'_>, top: NodeId, input: Input) -> Result<()> {
    let mut reader = Reader { input, top, exported: false, unnamed: HashMap::new() };
    let mut global = Global::new();
    let mut any_kept = false;
    let mut first_skipped = None;
    loop {
        let at = reader.input.at;
        let headers =
            reader.headers(&mut global).with_context(|| format!("at byte {at} of the archive"))?;
        let Some((header, records)) = headers else { break };
        let member = Member { header, global: &global, records };
        let path = member.path();
        ensure!(path.len() <= MAX_PATH, "a path at byte {at} has over {MAX_PATH} bytes");
        ensure!(
            components(&path).count() <= MAX_DEPTH,
            "a path at byte {at} is over {MAX_DEPTH} names deep"
        );
        tree.try_to(&path, |tree| {
            let result = reader.add(tree, &member, &path);
            any_kept |= result.is_ok();
            if first_skipped.is_none()
                && let Err(error) = &result
                && let Some(why) = error.downcast_ref::<Skip>()
            {
                first_skipped = Some(format!("{}: {why}", Escaped(&path)));
            }
            result
        })?;
    }
    reader.check_end(tree)?;
    match first_skipped {
        Some(why) if !any_kept => bail!("no member can be kept: {why}"),
        _ => Ok(()),
    }
}

impl Reader {
    /// The next member's header and its extended ones, unless the archive ends here.
    fn headers(&mut self, global: &mut Global) -> Result<Option<(Header, Records)>> {
        // The last header of each kind counts, and pax overrides the others.
        let mut pax_records = Records::new();
        let mut others = Records::new();
        let start = self.input.at;
        loop {
            if is_zeros(self.input.peek()?) {
                let is_whole = others.is_empty() && pax_records.is_empty();
                ensure!(is_whole, "the archive is truncated after an extended header");
                return Ok(None);
            }
            let header = Header { bytes: self.input.take(RECORD as u64)? };
            ensure!(is_header(&header.bytes), "damaged header: bad checksum");
            let is_extended = b"LKxXgAV".contains(&header.kind());
            if !is_extended {
                others.append(&mut pax_records);
                return Ok(Some((header, others)));
            }
            self.exported |= header.is_exported();
            let size = header.size()?;
            let taken = size.saturating_add(self.input.at - start);
            ensure!(
                taken <= MAX_HEADERS,
                "a member's extended headers have over {MAX_HEADERS} bytes"
            );
            let body = self.input.take(size)?;
            match header.kind() {
                b'L' => others.push((b"path".into(), text(&body).into())),
                b'K' => others.push((b"linkpath".into(), text(&body).into())),
                b'A' => others.extend(acl::solaris_records(&body)),
                // The volume's label.
                b'V' => {}
                b'g' => {
                    global.extend(pax::decode(&body).context("damaged global header")?);
                    let size: usize =
                        global.iter().map(|(key, value)| key.len() + value.len() + 4).sum();
                    ensure!(size <= MAX_GLOBAL, "the global headers have over {MAX_GLOBAL} bytes");
                }
                _ => pax_records = pax::decode(&body).context("damaged pax header")?,
            }
        }
    }

    /// Checks the end marker, and what follows it.
    fn check_end(&mut self, tree: &Tree<'_>) -> Result<()> {
        if self.input.peek()?.len() < RECORD {
            ensure!(!self.exported, "the archive is truncated: an export ends with a marker");
            tree.warn(b"the archive", "it has no end marker, so members may be missing");
        }
        if self.input.has_more()? {
            tree.warn(b"the archive", "the data after its end marker is ignored");
        }
        Ok(())
    }

    /// Adds a member to the tree. Returns the node that is at `path` now, if it gets that name.
    fn add(
        &mut self,
        tree: &mut Tree<'_>,
        member: &Member<'_>,
        path: &[u8],
    ) -> Result<Option<NodeId>> {
        let rules = tree.rules;
        let excluded = rules.excludes(path);
        let warn = |what: &dyn std::fmt::Display| {
            if !excluded {
                (rules.warn)(path, what);
            }
        };
        let node = self.read_node(member, path, &warn)?;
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
        if !is_dir && (excluded || rules.is_whiteout(path)) {
            self.unnamed.insert(normalise(path), id);
        }
        if excluded {
            return Ok(None);
        }
        tree.place(self.top, path, id)
    }

    /// Makes a node of a member, and steps over the member's data.
    fn read_node(&mut self, member: &Member<'_>, path: &[u8], warn: Warn<'_>) -> Result<Node> {
        let kind = member.header.kind();
        let size = self.data_size(member, path)?;
        if kind == b'M' {
            self.input.keep(size)?;
            return skip("it continues another volume");
        }
        if kind == b'N' {
            self.input.keep(size)?;
            return skip("it is a script of renames");
        }
        let file_type = file_type(member, path, warn);
        let mut node = member.describe(file_type, warn)?;
        if file_type == FileType::File && (kind != HARD_LINK || size > 0) {
            sparse::locate(&mut self.input, member, size, &mut node)?;
        } else {
            self.input.keep(size)?;
        }
        if file_type == FileType::Symlink {
            node.content = Content::Bytes(member.link().into());
        }
        Ok(node)
    }

    /// How many bytes of data follow a member's header.
    fn data_size(&mut self, member: &Member<'_>, path: &[u8]) -> Result<u64> {
        let kind = member.header.kind();
        let size = match member.get("size") {
            Some(size) => pax::number(size).context("its header has a bad size")?,
            None => member.header.size()?,
        };
        // Old writers give a size to members that have no data. The next header follows at once.
        let needs_no_data = (b'1'..=b'6').contains(&kind) || is_old_directory(kind, path);
        if needs_no_data && size > 0 {
            let next = self.input.peek()?;
            let may_have_data = kind == HARD_LINK && !member.records.is_empty();
            if is_header(next) || (is_zeros(next) && !may_have_data) {
                return Ok(0);
            }
        }
        Ok(size)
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
            None => tree.find(self.top, target)?,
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
            warn(&"it is a file of its own, since it brings other data than the file it links to");
            return tree.add(link, target);
        }
        if file.is(FileType::File) {
            // Only the link's data is used, so there is no warning about its attributes.
            link.fit(&|_| ())?;
            file.size = link.size;
            file.pieces = link.pieces;
            file.content = link.content;
        }
        Ok(id)
    }
}

/// Old archives have a directory as a regular file whose path ends with a slash.
fn is_old_directory(kind: u8, path: &[u8]) -> bool {
    matches!(kind, b'0' | 0) && path.ends_with(b"/")
}

fn file_type(member: &Member<'_>, path: &[u8], warn: Warn<'_>) -> FileType {
    let kind = member.header.kind();
    if is_old_directory(kind, path) {
        return FileType::Directory;
    }
    match kind {
        b'0' | 0 | HARD_LINK | b'7' | b'S' => FileType::File,
        b'2' => FileType::Symlink,
        b'3' => FileType::Char,
        b'4' => FileType::Block,
        // `D` is a directory in an incremental archive.
        b'5' | b'D' => FileType::Directory,
        b'6' if member.get(pax::COMMENT) == Some(pax::SOCKET) => FileType::Socket,
        b'6' => FileType::Fifo,
        _ => {
            warn(&format_args!("unknown type {}, taken as a regular file", Escaped(&[kind])));
            FileType::File
        }
    }
}
