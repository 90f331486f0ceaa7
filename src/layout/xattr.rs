//! An inode's extended attributes, which share one block.
//!
//! Each is two 16-bit lengths, a name and a value. They are sorted by name, and end with the block
//! or at a name of length 0.

use std::collections::BTreeMap;

use zerocopy::{FromBytes, IntoBytes};

use super::{BODY, Bytes};

pub type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// `None` if the block is malformed.
pub fn decode(body: &Bytes) -> Option<Xattrs> {
    let mut all = Xattrs::new();
    let mut rest = &body[..];
    while let Ok(([name_len, value_len], after)) = <[u16; 2]>::read_from_prefix(rest) {
        if name_len == 0 {
            break;
        }
        let (name, after) = after.split_at_checked(name_len.into())?;
        let (value, after) = after.split_at_checked(value_len.into())?;
        if name.len() > 255 || name.contains(&0) {
            return None;
        }
        all.insert(name.to_vec(), value.to_vec());
        rest = after;
    }
    Some(all)
}

/// `None` if they do not fit.
pub fn encode(all: &Xattrs) -> Option<Bytes> {
    let mut body = Vec::with_capacity(BODY);
    for (name, value) in all {
        let lengths = [u16::try_from(name.len()).ok()?, u16::try_from(value.len()).ok()?];
        body.extend([lengths.as_bytes(), name, value].concat());
    }
    if body.len() > BODY {
        return None;
    }
    body.resize(BODY, 0);
    body.try_into().ok()
}
