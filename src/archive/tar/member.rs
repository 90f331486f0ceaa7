//! What a member's headers say of its file.

use std::collections::BTreeMap;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::acl;
use super::header::{Header, text};
use super::pax::{self, Records};
use crate::archive::node::{Node, Warn};
use crate::archive::report::Concern;
use crate::error::Escaped;
use crate::layout::xattr::Xattrs;
use crate::layout::{FileType, Time};

const NFS4_ACL: &str = "SCHILY.acl.ace";
/// The keys of the records that an image has no place for, and what to call them in a warning.
const NOT_KEPT: [(&str, &str); 2] = [(NFS4_ACL, "NFSv4 ACL"), ("SCHILY.fflags", "file flags")];

/// The records that hold for all later members.
pub type Global = BTreeMap<Vec<u8>, Vec<u8>>;

/// A header, and the records that override it. Later ones win.
pub struct Member<'a> {
    pub header: Header,
    pub global: &'a Global,
    pub records: Records,
}

impl Member<'_> {
    /// The value of the last record with `key`. An empty value cancels the earlier ones.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<&[u8]> {
        let wanted = key.as_ref();
        let value = match self.records.iter().rfind(|(key, _)| key == wanted) {
            Some((_, value)) => value,
            None => self.global.get(wanted)?,
        };
        if value.is_empty() { None } else { Some(value) }
    }

    pub fn path(&self) -> Vec<u8> {
        match self.get("GNU.sparse.name").or(self.get("path")) {
            Some(path) => text(path).into(),
            None => self.header.path(),
        }
    }

    pub fn link(&self) -> &[u8] {
        self.get("linkpath").map_or(self.header.link(), text)
    }

    /// Parses the record with `key`, if there is one, and warns if its value is bad.
    fn parse<T>(&self, key: &str, parse: fn(&[u8]) -> Option<T>, warn: Warn<'_>) -> Option<T> {
        let value = self.get(key)?;
        let parsed = parse(value);
        if parsed.is_none() {
            warn(
                Concern::Other,
                &format_args!("bad {key}: {}", Escaped(&value[..value.len().min(40)])),
            );
        }
        parsed
    }

    /// A number from the records, or else from the header.
    fn number(&self, key: &str, warn: Warn<'_>) -> Result<i64> {
        match self.parse(key, pax::number, warn) {
            Some(number) => Ok(number),
            None => self.header.get(key),
        }
    }

    /// A time from the records. If it has a stray character, the part before that counts, as in GNU
    /// tar and bsdtar.
    fn time(&self, key: &str, warn: Warn<'_>) -> Option<Time> {
        if let Some(time) = self.parse(key, pax::parse_time, warn) {
            return Some(time);
        }
        let digits = self.get(key)?.split(|byte| !b"-.0123456789".contains(byte)).next()?;
        pax::parse_time(digits)
    }

    /// `None` for an id that Linux does not have.
    fn id(&self, key: &str, warn: Warn<'_>) -> Result<Option<u32>> {
        let id = self.number(key, warn)?;
        // Some systems write their highest ids as negative ones.
        let has_32_bits = u32::try_from(id).is_ok() || i32::try_from(id).is_ok();
        if has_32_bits && id as u32 != u32::MAX {
            return Ok(Some(id as u32));
        }
        warn(
            Concern::Other,
            &format_args!("{key} {id} is not possible: it becomes 0, without set-{key}"),
        );
        Ok(None)
    }

    /// Makes a node with the member's attributes, but without its content.
    pub fn describe(&self, file_type: FileType, warn: Warn<'_>) -> Result<Node> {
        let mut mode =
            if file_type == FileType::Symlink { 0o777 } else { self.header.get("mode")? as u32 };
        // An impossible id becomes 0, and the file must not become set-id to root that way.
        let uid = self.id("uid", warn)?;
        if uid.is_none() {
            mode &= !libc::S_ISUID;
        }
        let gid = self.id("gid", warn)?;
        if gid.is_none() {
            mode &= !libc::S_ISGID;
        }
        let mtime = match self.time("mtime", warn) {
            Some(time) => time,
            None => Time::new(self.header.get("mtime")?, 0),
        };
        let mut node = Node {
            mode: file_type.mode(mode),
            uid: uid.unwrap_or(0),
            gid: gid.unwrap_or(0),
            mtime: Some(mtime),
            atime: self.time("atime", warn),
            xattrs: self.xattrs(warn),
            ..Node::default()
        };
        if matches!(file_type, FileType::Char | FileType::Block) {
            let part = |key| self.number(key, warn).map(|part| part.try_into().unwrap_or(u32::MAX));
            node.major = part("SCHILY.devmajor")?;
            node.minor = part("SCHILY.devminor")?;
        }
        for (key, name) in acl::KEYS {
            // An ACL's text is used only if the ACL has not come as an attribute too.
            if !node.xattrs.contains_key(name)
                && let Some(text) = self.get(key)
            {
                match acl::parse(text, mode, warn) {
                    Some(acl) => drop(node.xattrs.insert(name.into(), acl)),
                    None => node.has_lost_acl = true,
                }
            }
        }
        node.has_lost_acl |= self.get(NFS4_ACL).is_some();
        for (key, what) in NOT_KEPT {
            if self.get(key).is_some() {
                warn(Concern::ForeignAttribute, &format_args!("its {what} left out"));
            }
        }
        Ok(node)
    }

    fn xattrs(&self, warn: Warn<'_>) -> Xattrs {
        let mut xattrs = Xattrs::new();
        if let Some(label) = self.get("RHT.security.selinux") {
            // GNU tar leaves off the zero that ends a label.
            xattrs.insert(b"security.selinux".into(), [text(label), &[0]].concat());
        }
        let own = self.records.iter().map(|(key, value)| (key, value));
        for (key, value) in self.global.iter().chain(own) {
            if let Some(name) = key.strip_prefix(pax::XATTR) {
                xattrs.insert(pax::unescape_name(name), value.clone());
            } else if let Some(name) = key.strip_prefix(b"LIBARCHIVE.xattr.") {
                let unpadded = value.split(|&byte| byte == b'=').next().unwrap_or_default();
                if let Ok(value) = STANDARD_NO_PAD.decode(unpadded) {
                    xattrs.insert(pax::unescape_name(name), value);
                } else {
                    warn(
                        Concern::LostAttribute,
                        &format_args!("attribute {} left out: bad base64", Escaped(name)),
                    );
                }
            }
        }
        xattrs
    }
}
