//! Stepping through an archive's members. They are only located here: their bytes are read when the
//! image is filled.

use anyhow::{Context, Result, ensure};

use super::header::{Header, RECORD, is_header, text};
use super::input::Ending;
use super::member::{Global, Member};
use super::pax::{self, Records};
use super::{Input, acl, sparse};
use crate::archive::is_zeros;
use crate::archive::node::{Content, Node, Skip, Warn, skip};
use crate::archive::report::Concern;
use crate::archive::rules::components;
use crate::error::Escaped;
use crate::layout::FileType;

/// The most bytes in one member's extended headers.
const MAX_HEADERS: u64 = 16 << 20;
/// The most bytes in all the global headers together.
const MAX_GLOBAL: usize = 64 << 10;
/// The most bytes in a path.
pub const MAX_PATH: usize = 1 << 20;
/// The most names in a path.
const MAX_DEPTH: usize = 1 << 16;

/// The kind of header that a hard link has.
pub const HARD_LINK: u8 = b'1';

/// One pass over an archive.
pub struct Members<'a> {
    input: &'a mut Input,
    /// Whether `sixfs export` wrote the archive, and so ended it with a marker.
    exported: bool,
}

/// Calls `visit` with each member and its path. It must call `read_node`, which steps over the data.
pub fn each_member(
    input: &mut Input,
    mut visit: impl FnMut(&mut Members<'_>, &Member<'_>, &[u8]) -> Result<()>,
) -> Result<Ending> {
    let mut members = Members { input, exported: false };
    let mut global = Global::new();
    loop {
        let at = members.input.at;
        let headers =
            members.headers(&mut global).with_context(|| format!("at byte {at} of the archive"))?;
        let Some((header, records)) = headers else { break };
        let member = Member { header, global: &global, records };
        let path = member.path();
        ensure!(path.len() <= MAX_PATH, "a path at byte {at} has over {MAX_PATH} bytes");
        ensure!(
            components(&path).count() <= MAX_DEPTH,
            "a path at byte {at} is over {MAX_DEPTH} names deep"
        );
        visit(&mut members, &member, &path)?;
    }
    let ending = members.input.ending()?;
    let may_end_here = ending.has_marker || !members.exported;
    ensure!(may_end_here, "the archive is truncated: an export ends with a marker");
    Ok(ending)
}

/// Calls `visit` with the path of each member, and goes back to the start. The warnings are left for
/// the next pass.
pub fn skim(input: &mut Input, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    input.keep_headers();
    each_member(input, |members, member, path| {
        let result = match members.read_node(member, path, &|_, _| ()) {
            Err(error) if error.is::<Skip>() => Ok(()),
            result => result.and_then(|_| visit(path)),
        };
        result.with_context(|| Escaped(path).to_string())
    })?;
    input.rewind();
    Ok(())
}

impl Members<'_> {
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

    /// Makes a node of a member, and steps over the member's data.
    pub fn read_node(&mut self, member: &Member<'_>, path: &[u8], warn: Warn<'_>) -> Result<Node> {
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
            sparse::locate(self.input, member, size, &mut node)?;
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
            warn(
                Concern::Other,
                &format_args!("unknown type {}, taken as a regular file", Escaped(&[kind])),
            );
            FileType::File
        }
    }
}
