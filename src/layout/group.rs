//! A group's first block: its two bitmaps.

use std::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

#[derive(Clone, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Group {
    /// The blocks of the i-list from this one on have never been written.
    pub ready_ilist: u32,
    reserved: [u32; 3],
    pub inodes: Bitmap<252>,
    pub blocks: Bitmap<256>,
}

const _: () = assert!(size_of::<Group>() == super::BODY);

impl Group {
    pub const MAX_INODES: u32 = 252 * 64;
    pub const MAX_BLOCKS: u32 = 256 * 64;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bit {
    Set,
    Clear,
}

/// A set bit is in use.
#[derive(Clone, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct Bitmap<const WORDS: usize>([u64; WORDS]);

impl<const WORDS: usize> Bitmap<WORDS> {
    pub fn get(&self, bit: u32) -> bool {
        self.0[bit as usize / 64] >> (bit % 64) & 1 == 1
    }

    pub fn set(&mut self, bits: Range<u32>, state: Bit) {
        for bit in bits {
            let word = &mut self.0[bit as usize / 64];
            let mask = 1 << (bit % 64);
            match state {
                Bit::Set => *word |= mask,
                Bit::Clear => *word &= !mask,
            }
        }
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    pub fn add(&mut self, other: &Self) {
        for (word, other) in self.0.iter_mut().zip(&other.0) {
            *word |= other;
        }
    }

    /// The first of `bits` that is in `state`.
    pub fn find(&self, bits: Range<u32>, state: Bit) -> Option<u32> {
        let mut bit = bits.start;
        while bit < bits.end {
            let word = self.0[bit as usize / 64];
            let matches = if state == Bit::Set { word } else { !word } >> (bit % 64);
            if matches != 0 {
                let found = bit + matches.trailing_zeros();
                return if found < bits.end { Some(found) } else { None };
            }
            bit = (bit + 1).next_multiple_of(64);
        }
        None
    }

    /// The unbroken runs among `bits` that are in `state`.
    pub fn runs(&self, mut bits: Range<u32>, state: Bit) -> impl Iterator<Item = Range<u32>> {
        let opposite = if state == Bit::Set { Bit::Clear } else { Bit::Set };
        std::iter::from_fn(move || {
            let start = self.find(bits.clone(), state)?;
            bits.start = self.find(start..bits.end, opposite).unwrap_or(bits.end);
            Some(start..bits.start)
        })
    }
}
