//! What a member's headers say of its file.

use std::collections::BTreeMap;
use std::fmt::Display;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::acl;
use super::header::{Header, text};
use super::pax::{self, Records};
use crate::archive::node::Node;
use crate::error::Escaped;
use crate::layout::xattr::Xattrs;
use crate::layout::{FileType, Time};

/// The records of what an image has no place for.
const NOT_KEPT: [(&str, &str); 2] =
    [("SCHILY.acl.ace", "NFSv4 ACL"), ("SCHILY.fflags", "file flags")];

/// The records that hold for all later members.
pub type Global = BTreeMap<Vec<u8>, Vec<u8>>;
pub type Warn<'a> = &'a dyn Fn(&dyn Display);

/// A header, and the records that override it. Later ones win.
pub struct Member<'a> {
    pub header: Header,
    pub global: &'a Global,
    pub records: Records,
}

impl Member<'_> {
    /// An empty value takes an earlier one back.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<&[u8]> {
        let own =
            self.records.iter().rfind(|record| record.0 == key.as_ref()).map(|record| &record.1);
        own.or(self.global.get(key.as_ref()))
            .filter(|value| !value.is_empty())
            .map(|value| &value[..])
    }

    pub fn path(&self) -> Vec<u8> {
        self.get("GNU.sparse.name")
            .or(self.get("path"))
            .map_or_else(|| self.header.path(), |path| text(path).into())
    }

    pub fn link(&self) -> &[u8] {
        self.get("linkpath").map_or(self.header.link(), text)
    }

    fn parse<T>(&self, key: &str, parse: fn(&[u8]) -> Option<T>, warn: Warn<'_>) -> Option<T> {
        let value = self.get(key)?;
        parse(value).or_else(|| {
            warn(&format_args!("bad {key}: {}", Escaped(&value[..value.len().min(40)])));
            None
        })
    }

    fn number(&self, key: &str, warn: Warn<'_>) -> Result<i64> {
        self.parse(key, pax::number, warn).map_or_else(|| self.header.get(key), Ok)
    }

    /// What comes before any stray character counts, as in both tars.
    fn time(&self, key: &str, warn: Warn<'_>) -> Option<Time> {
        let digits = self.get(key)?.split(|byte| !b"-.0123456789".contains(byte)).next()?;
        self.parse(key, pax::parse_time, warn).or(pax::parse_time(digits))
    }

    /// `None` for an id that Linux does not have.
    fn id(&self, key: &str, warn: Warn<'_>) -> Result<Option<u32>> {
        let id = self.number(key, warn)?;
        // Some systems write their highest ids as negative ones.
        let kept = u32::try_from(id).ok().or(i32::try_from(id).ok().map(|id| id as u32));
        Ok(kept.filter(|&id| id != u32::MAX).or_else(|| {
            warn(&format_args!("{key} {id} is not possible: it becomes 0, without set-{key}"));
            None
        }))
    }

    pub fn describe(&self, file_type: FileType, warn: Warn<'_>) -> Result<Node> {
        let mode =
            if file_type == FileType::Symlink { 0o777 } else { self.header.get("mode")? as u32 };
        let whole_seconds = || self.header.get("mtime").map(|seconds| Time::new(seconds, 0));
        let (uid, gid) = (self.id("uid", warn)?, self.id("gid", warn)?);
        let unearned = uid.map_or(libc::S_ISUID, |_| 0) | gid.map_or(libc::S_ISGID, |_| 0);
        let mut node = Node {
            mode: file_type.mode(mode & !unearned),
            uid: uid.unwrap_or(0),
            gid: gid.unwrap_or(0),
            mtime: Some(self.time("mtime", warn).map_or_else(whole_seconds, Ok)?),
            atime: self.time("atime", warn),
            xattrs: self.xattrs(warn),
            ..Node::default()
        };
        if matches!(file_type, FileType::Char | FileType::Block) {
            let part = |key| self.number(key, warn).map(|part| part.try_into().unwrap_or(u32::MAX));
            node.device = (part("SCHILY.devmajor")?, part("SCHILY.devminor")?);
        }
        for (key, name) in acl::KEYS {
            if let Some(text) = self.get(key).filter(|_| !node.xattrs.contains_key(name)) {
                node.xattrs.extend(acl::parse(text, mode, warn).map(|acl| (name.into(), acl)));
            }
        }
        for (_, what) in NOT_KEPT.into_iter().filter(|(key, _)| self.get(key).is_some()) {
            warn(&format_args!("its {what} left out"));
        }
        Ok(node)
    }

    fn xattrs(&self, warn: Warn<'_>) -> Xattrs {
        let mut xattrs = Xattrs::new();
        // GNU tar leaves off the zero that ends a label.
        xattrs.extend(
            self.get("RHT.security.selinux")
                .map(|label| (b"security.selinux".into(), [text(label), &[0]].concat())),
        );
        for (key, value) in
            self.global.iter().chain(self.records.iter().map(|(key, value)| (key, value)))
        {
            if let Some(name) = key.strip_prefix(pax::XATTR) {
                xattrs.insert(pax::unescape_name(name), value.clone());
            } else if let Some(name) = key.strip_prefix(b"LIBARCHIVE.xattr.") {
                let unpadded = value.split(|&byte| byte == b'=').next().unwrap_or_default();
                match STANDARD_NO_PAD.decode(unpadded) {
                    Ok(value) => _ = xattrs.insert(pax::unescape_name(name), value),
                    Err(_) => {
                        warn(&format_args!("attribute {} left out: bad base64", Escaped(name)))
                    }
                }
            }
        }
        xattrs
    }
}
