//! aes-xts-plain64 with a 512-bit key, as dm-crypt has it.
//!
//! XTS masks each block of 16 bytes before and after AES. The masks of a page are worked out first, so that
//! the processor can encrypt many blocks at a time.

use std::io;

use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes::{Aes256, Block};
use zeroize::Zeroizing;

pub const KEY: usize = 64;
/// The unit that the IV counts, whatever the size of a sector. A power cut tears nothing smaller.
pub const UNIT: usize = 512;
const PAGE: usize = 4096;

/// It is boxed, so that moving it leaves no copy behind.
pub type Key = Box<Zeroizing<[u8; KEY]>>;

pub fn blank_key() -> Key {
    Box::new(Zeroizing::new([0; KEY]))
}

pub fn random_key() -> io::Result<Key> {
    let mut key = blank_key();
    getrandom::fill(&mut key[..])?;
    Ok(key)
}

pub struct Xts {
    data: Aes256,
    tweak: Aes256,
    /// A power of two, from `UNIT` to `PAGE`.
    pub sector: usize,
}

impl Xts {
    pub fn new(key: &Key, sector: usize) -> Box<Self> {
        let cipher = |half| Aes256::new_from_slice(half).expect("half a key has 256 bits");
        Box::new(Self { data: cipher(&key[..KEY / 2]), tweak: cipher(&key[KEY / 2..]), sector })
    }

    /// Encrypts whole sectors, of which the first has this `iv`.
    pub fn encrypt(&self, bytes: &mut [u8], iv: u64) {
        for (page, iv) in pages(bytes, iv) {
            self.between_masks(page, iv, |blocks| self.data.encrypt_blocks(blocks));
        }
    }

    /// Decrypts whole sectors. A unit of zeros is a hole in the file, and stays zeros.
    pub fn decrypt(&self, bytes: &mut [u8], iv: u64) {
        for (page, iv) in pages(bytes, iv) {
            let mut holes = [false; PAGE / UNIT];
            for (is_hole, unit) in holes.iter_mut().zip(page.chunks(UNIT)) {
                *is_hole = unit == [0; UNIT];
            }
            self.between_masks(page, iv, |blocks| self.data.decrypt_blocks(blocks));
            for (_, unit) in
                holes.into_iter().zip(page.chunks_mut(UNIT)).filter(|(is_hole, _)| *is_hole)
            {
                unit.fill(0);
            }
        }
    }

    fn between_masks(&self, page: &mut [u8], iv: u64, cipher: impl FnOnce(&mut [Block])) {
        assert!(page.len().is_multiple_of(self.sector), "only whole sectors have a cipher");
        let mut masks = [0u128; PAGE / 16];
        for (number, masks) in masks[..page.len() / 16].chunks_mut(self.sector / 16).enumerate() {
            let iv = iv.wrapping_add((number * self.sector / UNIT) as u64);
            let mut first = Block::from(u128::from(iv).to_le_bytes());
            self.tweak.encrypt_block(&mut first);
            let mut next = u128::from_le_bytes(first.into());
            for mask in masks {
                *mask = next;
                // This multiplies by x in GF(2^128), without a branch.
                next = (next << 1) ^ ((next as i128 >> 127) as u128 & 0x87);
            }
        }
        apply(&masks, page);
        cipher(Block::slice_as_chunks_mut(page).0);
        apply(&masks, page);
    }
}

/// Each page of `bytes`, with its IV.
fn pages(bytes: &mut [u8], iv: u64) -> impl Iterator<Item = (&mut [u8], u64)> {
    bytes
        .chunks_mut(PAGE)
        .zip((0..).step_by(PAGE / UNIT).map(move |distance| iv.wrapping_add(distance)))
}

fn apply(masks: &[u128], page: &mut [u8]) {
    for (byte, mask) in page.iter_mut().zip(zerocopy::IntoBytes::as_bytes(masks)) {
        *byte ^= mask;
    }
}
