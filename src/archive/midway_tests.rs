//! What an image holds while a layer is being written to it, and so what a crash could leave.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::Cursor;
use std::path::Path;

use ::tar::{Builder, EntryType, Header};

use super::{Rules, Source, Tree, walk};
use crate::device::Memory;
use crate::fs::{self, Fs, Options};
use crate::layout::{Checksums, FileType, Ino, Superblock};
use crate::volume::stream::Stream;

/// A path that ends with a slash is a directory. Any other is a file that holds `text`. For a
/// directory, that is its ACL.
struct Member {
    path: &'static str,
    mode: u32,
    gid: u64,
    text: &'static str,
}

fn file(path: &'static str, text: &'static str) -> Member {
    Member { path, mode: 0o644, gid: 0, text }
}

fn dir(path: &'static str, mode: u32) -> Member {
    Member { path, mode, gid: 0, text: "" }
}

fn archive(members: &[Member]) -> Vec<u8> {
    let mut builder = Builder::new(Vec::new());
    for &Member { path, mode, gid, mut text } in members {
        let mut header = Header::new_ustar();
        if path.ends_with('/') {
            let acl = std::mem::take(&mut text).as_bytes();
            builder.append_pax_extensions([("SCHILY.acl.access", acl)]).unwrap();
            header.set_entry_type(EntryType::Directory);
        }
        header.set_mode(mode);
        header.set_gid(gid);
        header.set_size(text.len() as u64);
        builder.append_data(&mut header, path, text.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

/// Each file's content, and each directory's permissions in octal, by path.
type State = BTreeMap<String, String>;

fn state(fs: &Fs) -> State {
    let mut state = State::new();
    let visit = |path: &[u8], ip: &fs::Inode| {
        let mut text = Vec::new();
        match ip.file_type() {
            FileType::Directory => text.extend(format!("{:o}", ip.permissions()).bytes()),
            _ => walk::copy_out(fs, ip.ino, 0..ip.size, &mut text)?,
        }
        state.insert(String::from_utf8(path.into())?, String::from_utf8(text)?);
        Ok(())
    };
    walk::walk(fs, fs.stat(Ino::ROOT).unwrap(), Vec::new(), visit).unwrap();
    state
}

/// Imports a layer. Returns the state at the start, before the data of each file, and at the end.
fn import(fs: &Fs, members: &[Member]) -> Vec<State> {
    let rules = Rules { layer: true, ..Rules::default() };
    let mut tree = Tree::new(&rules, Some(fs));
    let source = Source::recognise(Stream::new(Cursor::new(archive(members))), None).unwrap();
    source.read(&mut tree, b"", Path::new("")).unwrap();
    let states = RefCell::new(vec![state(fs)]);
    tree.fill(fs, None, &|_| states.borrow_mut().push(state(fs))).unwrap();
    states.borrow_mut().push(state(fs));
    states.into_inner()
}

fn states_between(old: &[Member], new: &[Member]) -> Vec<State> {
    let sb = Superblock::plan(4 << 20, None, Checksums::On).unwrap();
    let fs = fs::format(Memory::new(sb.bytes()), sb, Options::default()).unwrap();
    import(&fs, old);
    import(&fs, new)
}

/// The values that `path` has in turn, with "-" where it is missing.
fn history<'a>(states: &'a [State], path: &str) -> Vec<&'a str> {
    let mut values =
        Vec::from_iter(states.iter().map(|state| state.get(path).map_or("-", String::as_str)));
    values.dedup();
    values
}

#[test]
fn a_name_that_is_replaced_is_never_missing() {
    let old = [
        file("opaque/sub/both", "old"),
        file("opaque/sub/gone", "old"),
        file("to-dir", "old"),
        file("to-file/inside", "old"),
    ];
    let new = [
        file("early", "new"),
        file("opaque/sub/both", "new"),
        file("opaque/.wh..wh..opq", ""),
        dir("to-dir/", 0o755),
        file("to-file", "new"),
    ];
    let states = states_between(&old, &new);
    assert_eq!(history(&states, "/opaque/sub/both"), ["old", "new"]);
    assert_eq!(history(&states, "/opaque/sub/gone"), ["old", "-"]);
    assert_eq!(history(&states, "/to-dir"), ["old", "755"]);
    assert_eq!(history(&states, "/to-file"), ["755", "new"]);
}

#[test]
fn while_a_directory_is_filled_it_grants_only_what_both_of_its_states_grant() {
    let acl = "user::rwx,user:7:rwx,group::---,mask::rwx,other::---";
    let cases = [
        (Some(dir("d/", 0o755)), dir("d/", 0o700), "700"),
        (Some(dir("d/", 0o700)), dir("d/", 0o755), "700"),
        (Some(dir("d/", 0o777)), dir("d/", 0o1777), "1777"),
        (Some(dir("d/", 0o775)), Member { gid: 5, ..dir("d/", 0o775) }, "755"),
        (Some(Member { text: acl, ..dir("d/", 0o770) }), dir("d/", 0o770), "700"),
        (None, Member { text: acl, ..dir("d/", 0o770) }, "700"),
    ];
    for (old, new, meanwhile) in cases {
        let at_last = format!("{:o}", new.mode);
        let old = Vec::from_iter(old.into_iter().chain([file("other", "old")]));
        let states = states_between(&old, &[new, file("d/secret", "new")]);
        assert_eq!([&states[1]["/d"], &states[2]["/d"]], [meanwhile, &at_last]);
    }
}
