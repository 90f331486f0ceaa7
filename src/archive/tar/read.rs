//! A tar archive as a source: ustar, GNU or pax, with each of GNU's four forms of sparse file.
//!
//! Members are only located here. Their bytes are read from the archive when the image is filled.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tar::{EntryType, GnuExtSparseHeader, Header};

use super::pax::{self, Records};
use crate::archive::{Content, Node, NodeId, Piece, Tree, device_number};
use crate::error::Escaped;
use crate::layout::{FileType, Time};

const RECORD: u64 = 512;
/// The most that a long name or a pax header may take.
const MAX_EXTENSION: u64 = 64 << 20;

fn has_header(bytes: &[u8]) -> bool {
    let mut header = Header::from_byte_slice(&bytes[..RECORD as usize]).clone();
    let stored = header.cksum().ok();
    header.set_cksum();
    stored == header.cksum().ok()
}

/// An empty archive is nothing but zeros.
pub fn is_tar(file: &File) -> bool {
    let mut start = [0; 2 * RECORD as usize];
    let small = file.metadata().is_ok_and(|meta| meta.len() <= 20 * RECORD);
    file.read_at(&mut start, 0)
        .is_ok_and(|len| has_header(&start) || small && len > 0 && start == [0; _])
}

struct Reader {
    file: Arc<File>,
    len: u64,
    /// Where the next record starts.
    at: u64,
}

/// A member's header, and the records that override it. Later records win.
struct Member {
    header: Header,
    records: Records,
}

pub fn read(mut file: File) -> Result<Tree> {
    let mut reader = Reader { len: file.seek(SeekFrom::End(0))?, file: Arc::new(file), at: 0 };
    let (mut tree, mut global) = (Tree::empty(), Records::new());
    while let Some(member) = reader
        .member(&mut global)
        .with_context(|| format!("damaged archive at byte {}", reader.at))?
    {
        let path = member.get(b"GNU.sparse.name").or(member.get(b"path"));
        let path = path.map_or_else(|| member.header.path_bytes().into_owned(), Vec::from);
        reader.add(&mut tree, &member, &path).with_context(|| Escaped(&path).to_string())?;
    }
    Ok(tree)
}

impl Member {
    fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.records.iter().rfind(|record| record.0 == key).map(|record| &record.1[..])
    }

    fn parse<T>(&self, key: &str, parse: fn(&[u8]) -> Option<T>) -> Result<Option<T>> {
        self.get(key.as_bytes())
            .map(|text| parse(text).with_context(|| format!("bad {key}")))
            .transpose()
    }

    fn link(&self) -> Vec<u8> {
        self.get(b"linkpath")
            .map(Vec::from)
            .or(self.header.link_name_bytes().map(Vec::from))
            .unwrap_or_default()
    }

    fn describe(&self, file_type: FileType) -> Result<Node> {
        let header = &self.header;
        let id = |key, fixed: std::io::Result<u64>| -> Result<u32> {
            self.parse(key, pax::number)?.map_or_else(|| Ok(fixed?.try_into()?), Ok)
        };
        let mtime = self.parse("mtime", pax::parse_time)?;
        let mut node =
            Node {
                mode: file_type.mode(header.mode()?),
                uid: id("uid", header.uid())?,
                gid: id("gid", header.gid())?,
                mtime: Some(mtime.map_or_else(
                    || header.mtime().map(|seconds| Time::new(seconds as i64, 0)),
                    Ok,
                )?),
                atime: self.parse("atime", pax::parse_time)?,
                ..Node::default()
            };
        if matches!(file_type, FileType::Char | FileType::Block) {
            node.rdev = device_number(
                header.device_major()?.unwrap_or(0),
                header.device_minor()?.unwrap_or(0),
            )?;
        }
        for (key, value) in &self.records {
            node.xattrs.extend(
                key.strip_prefix(pax::XATTR).map(|name| (pax::unescape_name(name), value.clone())),
            );
        }
        for (key, name) in pax::ACLS {
            if let Some(text) =
                self.get(key).filter(|text| !text.is_empty() && !node.xattrs.contains_key(name))
            {
                let acl = pax::parse_acl(text).with_context(|| {
                    format!("bad ACL, or unknown user in it: {}", Escaped(text))
                })?;
                node.xattrs.insert(name.into(), acl);
            }
        }
        Ok(node)
    }
}

impl Reader {
    /// Steps over `len` bytes and their padding, and returns where they start.
    fn skip(&mut self, len: u64) -> Result<u64> {
        ensure!(len <= self.len.saturating_sub(self.at), "the archive is truncated");
        self.at += len.next_multiple_of(RECORD);
        Ok(self.at - len.next_multiple_of(RECORD))
    }

    fn take(&mut self, len: u64) -> Result<Vec<u8>> {
        ensure!(len <= MAX_EXTENSION, "an extended header is too long");
        let (at, mut bytes) = (self.skip(len)?, vec![0; len as usize]);
        self.file.read_exact_at(&mut bytes, at)?;
        Ok(bytes)
    }

    fn member(&mut self, global: &mut Records) -> Result<Option<Member>> {
        let mut records = global.clone();
        loop {
            let bytes = self.take(RECORD)?;
            if bytes.iter().all(|&byte| byte == 0) {
                return Ok(None);
            }
            ensure!(has_header(&bytes), "bad header checksum");
            let header = Header::from_byte_slice(&bytes).clone();
            let kind = header.entry_type();
            if !b"LKxgV".contains(&kind.as_byte()) {
                return Ok(Some(Member { header, records }));
            }
            let body =
                self.take(if kind.as_byte() == b'V' { 0 } else { header.entry_size()? })?;
            let name = || body.split(|&byte| byte == 0).next().unwrap_or_default().to_vec();
            let more = match kind {
                EntryType::GNULongName => vec![(b"path".to_vec(), name())],
                EntryType::GNULongLink => vec![(b"linkpath".to_vec(), name())],
                _ => pax::decode(&body).context("malformed pax header")?,
            };
            if kind == EntryType::XGlobalHeader {
                global.retain(|(key, _)| more.iter().all(|(newer, _)| key != newer));
                global.extend(more.clone());
            }
            records.extend(more);
        }
    }

    fn add(&mut self, tree: &mut Tree, member: &Member, path: &[u8]) -> Result<()> {
        let file_type = match member.header.entry_type() {
            EntryType::Link => {
                self.skip(member.header.entry_size()?)?;
                let id = tree
                    .find(&member.link())
                    .context("a hard link to a file that is not in the archive")?;
                ensure!(!tree.nodes[id].is_dir(), "a hard link to a directory");
                return tree.place(path, id);
            }
            EntryType::Regular if path.ends_with(b"/") => FileType::Directory,
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => FileType::File,
            EntryType::Symlink => FileType::Symlink,
            EntryType::Char => FileType::Char,
            EntryType::Block => FileType::Block,
            EntryType::Fifo if member.get(pax::SOCKET.0) == Some(pax::SOCKET.1) => FileType::Socket,
            EntryType::Fifo => FileType::Fifo,
            // `D` is a directory in an incremental archive.
            kind if b"5D".contains(&kind.as_byte()) => FileType::Directory,
            kind => bail!("unknown member type {}", Escaped(&[kind.as_byte()])),
        };
        let mut node = member.describe(file_type)?;
        let stored =
            member.parse("size", pax::number)?.map_or_else(|| member.header.entry_size(), Ok)?;
        match file_type {
            FileType::File => self.locate(member, stored, &mut node)?,
            FileType::Symlink => node.content = Content::Bytes(member.link()),
            _ if member.header.entry_type().as_byte() == b'D' => drop(self.skip(stored)?),
            _ => {}
        }
        let id = tree.add(node);
        tree.place(path, id)
    }

    /// Finds the pieces of a file, of which the archive holds `stored` bytes.
    fn locate(&mut self, member: &Member, stored: u64, node: &mut Node) -> Result<()> {
        let old_map = self.old_sparse_map(&member.header)?;
        let mut from = self.skip(stored)?;
        let end = from + stored;
        let real_size = member
            .parse("GNU.sparse.realsize", pax::number)?
            .or(member.parse("GNU.sparse.size", pax::number)?);
        let (size, map) = match (old_map, real_size) {
            (Some(old), _) => old,
            (_, Some(size)) if member.get(b"GNU.sparse.major").is_some() => {
                (size, self.leading_map(&mut from, end)?)
            }
            (_, Some(size)) => (size, map_in_records(&member.records).context("bad sparse map")?),
            (None, None) => (stored, vec![0, stored]),
        };
        (node.size, node.content) = (size, Content::Archive(self.file.clone()));
        let mut last = 0;
        for &[start, len] in map.as_chunks().0 {
            let fits = (last..=size).contains(&start)
                && len <= size - start
                && len <= end.saturating_sub(from);
            ensure!(fits, "bad sparse map");
            node.pieces.push(Piece { bytes: start..start + len, from });
            (last, from) = (start + len, from + len);
        }
        Ok(())
    }

    /// The size, offsets and lengths in an old GNU sparse header and the records that continue it.
    fn old_sparse_map(&mut self, header: &Header) -> Result<Option<(u64, Vec<u64>)>> {
        let Some(gnu) = header.as_gnu().filter(|_| header.entry_type().is_gnu_sparse()) else {
            return Ok(None);
        };
        let mut map = Vec::new();
        let mut note = |entries: &[tar::GnuSparseHeader]| -> Result<()> {
            for entry in entries.iter().filter(|entry| !entry.is_empty()) {
                map.extend([entry.offset()?, entry.length()?]);
            }
            Ok(())
        };
        note(&gnu.sparse)?;
        let mut extended = gnu.is_extended();
        while extended {
            let mut more = GnuExtSparseHeader::new();
            more.as_mut_bytes().copy_from_slice(&self.take(RECORD)?);
            note(more.sparse())?;
            extended = more.is_extended();
        }
        Ok(Some((gnu.real_size()?, map)))
    }

    /// The map that starts the data in format 1.0: a count, then offsets and lengths, a line each.
    fn leading_map(&self, from: &mut u64, end: u64) -> Result<Vec<u64>> {
        (&*self.file).seek(SeekFrom::Start(*from))?;
        let mut text = BufReader::new((&*self.file).take(end - *from));
        let mut next = || -> Result<u64> {
            let mut line = Vec::new();
            *from += text.by_ref().take(32).read_until(b'\n', &mut line)? as u64;
            pax::number(line.trim_ascii()).context("bad sparse map")
        };
        let map = (0..next()?.saturating_mul(2)).map(|_| next()).collect();
        *from = from.next_multiple_of(RECORD);
        map
    }
}

/// The map of formats 0.0 and 0.1.
fn map_in_records(records: &Records) -> Option<Vec<u64>> {
    let keys: [&[u8]; 3] = [b"GNU.sparse.map", b"GNU.sparse.offset", b"GNU.sparse.numbytes"];
    let values = records.iter().filter(|(key, _)| keys.contains(&&key[..]));
    values.flat_map(|(_, value)| value.split(|&byte| byte == b',')).map(pax::number).collect()
}

fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

impl Tree {
    fn find(&self, path: &[u8]) -> Option<NodeId> {
        components(path)
            .try_fold(0, |dir: NodeId, name| self.nodes[dir].children.get(name).copied())
    }

    /// Puts node `id` at `path`. As in extraction, it replaces what is there, but a directory that
    /// replaces another keeps its content.
    fn place(&mut self, path: &[u8], id: NodeId) -> Result<()> {
        ensure!(components(path).all(|name| name != b".."), "its path leaves the archive");
        if let Some(old) =
            self.find(path).filter(|&old| self.nodes[old].is_dir() && self.nodes[id].is_dir())
        {
            self.nodes[id].children = std::mem::take(&mut self.nodes[old].children);
            self.nodes.swap(old, id);
            return Ok(());
        }
        let (mut names, mut dir) = (components(path), 0);
        let last = names.next_back().context("the root must be a directory")?;
        for name in names {
            let child = self.nodes[dir].children.get(name).copied();
            let child = child.unwrap_or_else(|| self.add(Node::implied_directory()));
            ensure!(self.nodes[child].is_dir(), "\"{}\" is not a directory", Escaped(name));
            self.nodes[dir].children.insert(name.into(), child);
            dir = child;
        }
        self.nodes[dir].children.insert(last.into(), id);
        Ok(())
    }
}
