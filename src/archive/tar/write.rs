//! Writing a filesystem as a pax archive.

use std::collections::HashMap;
use std::io::Write;

use anyhow::Result;
use tar::{EntryType, Header};

use super::acl;
use super::header::{EXPORTED, RECORD};
use super::pax::{self, Records};
use crate::archive::walk::{copy_out, walk};
use crate::fs::{Fs, Inode};
use crate::layout::{FileType, Ino};

/// The largest id that a header's field can hold.
const MAX_ID: u32 = 0o7777777;
/// The largest size or time that a header's field can hold.
const MAX_NUMBER: u64 = 0o77777777777;

/// Writes `top` as an archive in which it is called `name`.
pub fn export(fs: &Fs, top: Inode, name: &[u8], out: &mut impl Write) -> Result<()> {
    let mut first_names = HashMap::<Ino, Vec<u8>>::new();
    walk(fs, top, name.into(), |path, ip| {
        let mut member = Member::new(path, ip);
        if let Some(first) = first_names.get(&ip.ino) {
            member.link(EntryType::Link, first);
            return member.write(out);
        }
        if ip.links > 1 && !ip.is_dir() {
            first_names.insert(ip.ino, path.into());
        }
        member.add_xattrs(fs, ip)?;
        match ip.file_type() {
            FileType::File => return member.write_file(fs, ip, out),
            FileType::Symlink => member.link(EntryType::Symlink, &fs.readlink(ip.ino)?),
            FileType::Socket => member.record(pax::COMMENT, pax::SOCKET),
            _ => {}
        }
        member.write(out)
    })?;
    Ok(out.write_all(&[0; 2 * RECORD])?)
}

struct Member {
    header: Header,
    records: Records,
    path: Vec<u8>,
}

impl Member {
    fn new(path: &[u8], ip: &Inode) -> Self {
        let mut header = Header::new_ustar();
        header.set_entry_type(match ip.file_type() {
            FileType::File => EntryType::Regular,
            FileType::Directory => EntryType::Directory,
            FileType::Symlink => EntryType::Symlink,
            FileType::Char => EntryType::Char,
            FileType::Block => EntryType::Block,
            FileType::Fifo | FileType::Socket => EntryType::Fifo,
        });
        header.set_mode(ip.permissions());
        header.set_uid(ip.uid.into());
        header.set_gid(ip.gid.into());
        header.set_mtime(ip.mtime.seconds.clamp(0, MAX_NUMBER as i64) as u64);
        header.set_size(0);
        if let Some(ustar) = header.as_ustar_mut() {
            ustar.set_device_major(libc::major(ip.rdev.into()));
            ustar.set_device_minor(libc::minor(ip.rdev.into()));
        }
        let path = [path, if ip.is_dir() { b"/" } else { b"" }].concat();
        let mut member = Self { header, records: Records::new(), path };
        member.record("mtime", pax::format_time(ip.mtime));
        member.record("atime", pax::format_time(ip.atime));
        if ip.uid > MAX_ID {
            member.record("uid", ip.uid.to_string());
        }
        if ip.gid > MAX_ID {
            member.record("gid", ip.gid.to_string());
        }
        member
    }

    fn record(&mut self, key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) {
        self.records.push((key.into(), value.into()));
    }

    fn link(&mut self, kind: EntryType, target: &[u8]) {
        self.header.set_entry_type(kind);
        if !set_field(&mut self.header.as_old_mut().linkname, target) {
            self.record("linkpath", target);
        }
    }

    fn add_xattrs(&mut self, fs: &Fs, ip: &Inode) -> Result<()> {
        for (name, value) in fs.xattrs(ip.ino)? {
            if let Some(&(key, _)) = acl::KEYS.iter().find(|&&(_, acl_name)| acl_name == name)
                && let Some(text) = acl::format(&value)
            {
                self.record(key, text);
            }
            self.record([pax::XATTR, &pax::escape_name(&name)].concat(), value);
        }
        Ok(())
    }

    fn write(mut self, out: &mut impl Write) -> Result<()> {
        if !set_field(&mut self.header.as_old_mut().name, &self.path) {
            self.records.insert(0, (b"path".into(), self.path));
        }
        let records = pax::encode(&self.records);
        let mut extension = Header::new_ustar();
        extension.set_entry_type(EntryType::XHeader);
        extension.set_path(EXPORTED)?;
        extension.set_mode(0o644);
        extension.set_size(records.len() as u64);
        extension.set_cksum();
        self.header.set_cksum();
        let parts = [
            extension.as_bytes(),
            &records[..],
            padding(records.len() as u64),
            self.header.as_bytes(),
        ];
        Ok(out.write_all(&parts.concat())?)
    }

    /// A file with holes goes in GNU's sparse format 1.0: a map, then only the data.
    fn write_file(mut self, fs: &Fs, ip: &Inode, out: &mut impl Write) -> Result<()> {
        let pieces = fs.data_ranges(ip.ino).map_err(|error| fs.with_path(error))?;
        let mut map = Vec::new();
        let data: u64 = pieces.iter().map(|piece| piece.end - piece.start).sum();
        if data < ip.size {
            let name = std::mem::replace(&mut self.path, b"GNUSparseFile.0/file".into());
            self.record("GNU.sparse.major", "1");
            self.record("GNU.sparse.minor", "0");
            self.record("GNU.sparse.name", name);
            self.record("GNU.sparse.realsize", ip.size.to_string());
            writeln!(map, "{}", pieces.len() + 1)?;
            for piece in pieces.iter().chain([&(ip.size..ip.size)]) {
                writeln!(map, "{}\n{}", piece.start, piece.end - piece.start)?;
            }
            map.extend(padding(map.len() as u64));
        }
        let stored = map.len() as u64 + data;
        self.header.set_size(stored);
        if stored > MAX_NUMBER {
            self.record("size", stored.to_string());
        }
        self.write(out)?;
        out.write_all(&map)?;
        for piece in pieces {
            copy_out(fs, ip.ino, piece, out)?;
        }
        Ok(out.write_all(padding(data))?)
    }
}

/// Puts what fits of `value` in a header's field, and returns whether that was all.
fn set_field(field: &mut [u8], value: &[u8]) -> bool {
    let len = value.len().min(field.len());
    field[..len].copy_from_slice(&value[..len]);
    len == value.len()
}

fn padding(len: u64) -> &'static [u8] {
    &[0; RECORD][..(len.next_multiple_of(RECORD as u64) - len) as usize]
}
