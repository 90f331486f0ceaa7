//! A tar archive as a source.
//!
//! Members are only located here. Their bytes are read when the image is filled.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::header::{Header, RECORD, is_header, is_zeros, text};
use super::member::{Global, Member, Warn};
use super::pax::{self, Records};
use super::{Input, acl, sparse};
use crate::archive::node::{Content, Node};
use crate::archive::rules::{components, plain};
use crate::archive::tree::{NodeId, Skip, Tree, skip};
use crate::error::Escaped;
use crate::layout::FileType;

/// The most that one member's extended headers may take, and all global ones.
const MAX_HEADERS: u64 = 16 << 20;
const MAX_GLOBAL: usize = 64 << 10;
/// The longest path, in bytes and in names.
const MAX_PATH: usize = 1 << 20;
const MAX_DEPTH: usize = 1 << 16;

struct Reader {
    input: Input,
    top: NodeId,
    /// Whether `sixfs export` wrote the archive, and so ended it with a marker.
    exported: bool,
    /// The files that get no name: whiteouts, and those that are excluded. A hard link to one may.
    unnamed: HashMap<Vec<u8>, NodeId>,
}

pub fn read(tree: &mut Tree<'_>, top: NodeId, input: Input) -> Result<()> {
    let mut reader = Reader { input, top, exported: false, unnamed: HashMap::new() };
    let (mut global, mut any_kept, mut first_skipped) = (Global::new(), false, None);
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
            if let Some(why) = result.as_ref().err().and_then(|error| error.downcast_ref::<Skip>())
            {
                first_skipped.get_or_insert_with(|| format!("{}: {why}", Escaped(&path)));
            }
            result
        })?;
    }
    if reader.input.peek()?.len() < RECORD {
        ensure!(!reader.exported, "the archive is truncated: an export ends with a marker");
        tree.warn(b"the archive", "it has no end marker, so members may be missing");
    }
    if reader.input.has_more()? {
        tree.warn(b"the archive", "the data after its end marker is ignored");
    }
    match first_skipped {
        Some(why) if !any_kept => bail!("no member can be kept: {why}"),
        _ => Ok(()),
    }
}

impl Reader {
    /// The next member's header and its extended ones, unless the archive ends here.
    fn headers(&mut self, global: &mut Global) -> Result<Option<(Header, Records)>> {
        // The last header of each kind counts, and pax overrides the others.
        let (mut others, mut records, start) = (Records::new(), Records::new(), self.input.at);
        loop {
            if is_zeros(self.input.peek()?) {
                let is_whole = others.is_empty() && records.is_empty();
                ensure!(is_whole, "the archive is truncated after an extended header");
                return Ok(None);
            }
            let header = Header(self.input.take(RECORD as u64)?);
            ensure!(is_header(&header.0), "damaged header: bad checksum");
            if !b"LKxXgAV".contains(&header.kind()) {
                others.append(&mut records);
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
                _ => records = pax::decode(&body).context("damaged pax header")?,
            }
        }
    }

    fn add(
        &mut self,
        tree: &mut Tree<'_>,
        member: &Member<'_>,
        path: &[u8],
    ) -> Result<Option<NodeId>> {
        let (rules, kind, excluded) = (tree.rules, member.header.kind(), tree.rules.excludes(path));
        let warn = |what: &dyn std::fmt::Display| {
            if !excluded {
                (rules.warn)(path, what);
            }
        };
        let size =
            member.get("size").map(|size| pax::number(size).context("its header has a bad size"));
        let mut size = size.unwrap_or_else(|| member.header.size())?;
        // Old writers give a size to members that have no data. The next header follows at once.
        let is_old_dir = matches!(kind, b'0' | 0) && path.ends_with(b"/");
        if ((b'1'..=b'6').contains(&kind) || is_old_dir) && size > 0 {
            let next = self.input.peek()?;
            let may_have_data = kind == b'1' && !member.records.is_empty();
            if is_header(next) || is_zeros(next) && !may_have_data {
                size = 0;
            }
        }
        let file_type = match kind {
            _ if is_old_dir => FileType::Directory,
            b'0' | 0 | b'1' | b'7' | b'S' => FileType::File,
            b'2' => FileType::Symlink,
            b'3' => FileType::Char,
            b'4' => FileType::Block,
            // `D` is a directory in an incremental archive.
            b'5' | b'D' => FileType::Directory,
            b'6' if member.get(pax::SOCKET.0) == Some(pax::SOCKET.1) => FileType::Socket,
            b'6' => FileType::Fifo,
            b'M' | b'N' => {
                self.input.keep(size)?;
                return skip(if kind == b'M' {
                    "it continues another volume"
                } else {
                    "it is a script of renames"
                });
            }
            _ => {
                warn(&format_args!("unknown type {}, taken as a regular file", Escaped(&[kind])));
                FileType::File
            }
        };
        let mut node = member.describe(file_type, &warn)?;
        match file_type {
            FileType::File if kind != b'1' || size > 0 => {
                sparse::locate(&mut self.input, member, size, &mut node)?
            }
            _ => _ = self.input.keep(size)?,
        }
        if file_type == FileType::Symlink {
            node.content = Content::Bytes(member.link().into());
        }
        let is_dir = node.is_dir();
        let id = match kind {
            b'1' => self.link(tree, member.link(), node, &warn),
            _ if excluded && is_dir => return Ok(None),
            _ => node.fit(&warn).and_then(|()| tree.add(node, path)),
        };
        if !is_dir && (excluded || rules.is_whiteout(path)) {
            self.unnamed.extend(id.as_ref().ok().map(|&id| (plain(path), id)));
        }
        match id {
            Err(error) if excluded && error.is::<Skip>() => Ok(None),
            Ok(_) if excluded => Ok(None),
            id => tree.place(self.top, path, id?),
        }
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
        let found = self.unnamed.get(&plain(target)).copied();
        let found = found.map_or_else(|| tree.find(self.top, target), |id| Ok(Some(id)))?;
        let Some(id) = found.filter(|&id| !tree.nodes[id].is_dir()) else {
            return skip(format!(
                "it is a hard link to {}, which is no file here",
                Escaped(target)
            ));
        };
        let file = &mut tree.nodes[id];
        if link.size > 0 && file.stored.is_some() {
            warn(&"it is a file of its own, since it brings other data than the file it links to");
            return tree.add(link, target);
        } else if link.size > 0 && file.is(FileType::File) {
            link.fit(&|_| ())?;
            (file.size, file.pieces, file.content) = (link.size, link.pieces, link.content);
        }
        Ok(id)
    }
}
