//! Directory blocks: plain lists of (inode, name).
//!
//! Each slot says how long it is, and the slots tile the block. An entry never moves, so its offset
//! is a stable position for readdir. `.` and `..` are not stored.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{BODY, Bytes, FileType, Ino};

pub const MAX_NAME: usize = 255;
const HEAD: usize = size_of::<Head>();

/// The start of a slot. The name follows, and then unused space.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Head {
    /// 0 in a free slot.
    ino: u32,
    len: u16,
    name_len: u8,
    file_type: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub ino: Ino,
    pub file_type: FileType,
}

#[derive(Clone, Copy)]
pub struct Slot<'a> {
    pub offset: usize,
    len: usize,
    pub name: &'a [u8],
    pub target: Option<Target>,
}

impl Slot<'_> {
    fn is_sound(&self) -> bool {
        self.target.is_none() || is_valid_name(self.name)
    }

    /// The bytes that its entry takes, if it has one.
    fn used(&self) -> usize {
        if self.target.is_some() { space_for(self.name) } else { 0 }
    }

    fn end(&self) -> usize {
        self.offset + self.len
    }
}

/// The bytes that an entry takes.
pub fn space_for(name: &[u8]) -> usize {
    (HEAD + name.len()).next_multiple_of(4)
}

pub fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|&byte| byte == 0 || byte == b'/')
}

fn slot_at(body: &Bytes, offset: usize) -> Option<Slot<'_>> {
    let (head, _) = Head::read_from_prefix(body.get(offset..)?).ok()?;
    let len = usize::from(head.len);
    let name = body.get(offset..offset + len)?.get(HEAD..HEAD + usize::from(head.name_len))?;
    let target = match Ino::new(head.ino) {
        Some(ino) => Some(Target { ino, file_type: FileType::from_code(head.file_type.into())? }),
        None => None,
    };
    len.is_multiple_of(4).then_some(Slot { offset, len, name, target })
}

/// The slots, up to the first malformed one.
fn slots(body: &Bytes) -> impl Iterator<Item = Slot<'_>> {
    std::iter::successors(slot_at(body, 0), |slot| slot_at(body, slot.end()))
}

/// The entries in use: offset, name and target.
pub fn entries(body: &Bytes) -> impl Iterator<Item = (usize, &[u8], Target)> {
    slots(body).filter_map(|slot| Some((slot.offset, slot.name, slot.target?)))
}

pub fn is_well_formed(body: &Bytes) -> bool {
    slots(body).take_while(Slot::is_sound).map(|slot| slot.len).sum::<usize>() == BODY
}

/// The size of the largest entry that would fit.
pub fn room(body: &Bytes) -> usize {
    slots(body).map(|slot| slot.len - slot.used()).max().unwrap_or(0)
}

fn put(body: &mut Bytes, offset: usize, len: usize, name: &[u8], target: Option<Target>) {
    let mut head = Head { ino: 0, len: len as u16, name_len: name.len() as u8, file_type: 0 };
    if let Some(target) = target {
        head.ino = target.ino.0;
        head.file_type = target.file_type as u8;
    }
    body[offset..][..HEAD].copy_from_slice(head.as_bytes());
    body[offset + HEAD..][..name.len()].copy_from_slice(name);
}

fn set_len(body: &mut Bytes, offset: usize, len: usize) {
    body[offset + std::mem::offset_of!(Head, len)..][..2].copy_from_slice((len as u16).as_bytes());
}

/// Makes the block one free slot.
pub fn clear(body: &mut Bytes) {
    body.fill(0);
    put(body, 0, BODY, b"", None);
}

/// Adds an entry, if there is room.
pub fn insert(body: &mut Bytes, name: &[u8], target: Target) -> Option<()> {
    let slot = slots(body).find(|slot| slot.len - slot.used() >= space_for(name))?;
    let Slot { offset, len, .. } = slot;
    let used = slot.used();
    set_len(body, offset, used);
    put(body, offset + used, len - used, name, Some(target));
    Some(())
}

/// Points the entry for `name` at something else, or removes it.
pub fn replace(body: &mut Bytes, name: &[u8], target: Option<Target>) -> Option<()> {
    let (Slot { offset, len, .. }, previous) = find_with_previous(body, name)?;
    body[offset..][..space_for(name)].fill(0);
    match (target, previous) {
        (Some(_), _) => put(body, offset, len, name, target),
        (None, Some(previous)) => set_len(body, previous, offset - previous + len),
        (None, None) => put(body, offset, len, b"", None),
    }
    Some(())
}

/// The slot that holds `name`, and the offset of the slot before it.
fn find_with_previous<'a>(body: &'a Bytes, name: &[u8]) -> Option<(Slot<'a>, Option<usize>)> {
    let mut previous = None;
    for slot in slots(body) {
        if slot.target.is_some() && slot.name == name {
            return Some((slot, previous));
        }
        previous = Some(slot.offset);
    }
    None
}
