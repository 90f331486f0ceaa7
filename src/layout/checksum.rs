//! The checksum of a metadata block.
//!
//! It covers the filesystem's UUID and the block's address, so a block that is intact but in the
//! wrong place, or left from another filesystem, fails it too.

use crc_fast::{CrcAlgorithm, Digest};

use crate::cache::BlockNo;

/// CRC32C's polynomial, lowest bit first.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// The CRC32C of `parts`, one after another.
pub(super) fn crc32c(parts: &[&[u8]]) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    for part in parts {
        digest.update(part);
    }
    digest.finalize() as u32
}

fn checksum(uuid: &[u8; 16], at: BlockNo, block: &[u8]) -> u32 {
    crc32c(&[uuid, &at.get().to_le_bytes(), &block[4..]])
}

/// The bits in which a block's stored checksum differs from the one that it should have.
fn syndrome(uuid: &[u8; 16], at: BlockNo, block: &[u8]) -> u32 {
    checksum(uuid, at, block) ^ u32::from_le_bytes([block[0], block[1], block[2], block[3]])
}

pub fn seal(uuid: &[u8; 16], at: BlockNo, block: &mut [u8]) {
    let sum = checksum(uuid, at, block);
    block[..4].copy_from_slice(&sum.to_le_bytes());
}

pub fn is_sealed(uuid: &[u8; 16], at: BlockNo, block: &[u8]) -> bool {
    syndrome(uuid, at, block) == 0
}

/// Restores a block in which one bit has flipped, and returns whether that was its fault.
pub fn mend_bit(uuid: &[u8; 16], at: BlockNo, block: &mut [u8]) -> bool {
    let syndrome = syndrome(uuid, at, block);
    // A syndrome of one bit means that the flipped bit is in the stored checksum itself.
    let mended = syndrome.is_power_of_two() || flip_back(syndrome, &mut block[4..]);
    if mended {
        seal(uuid, at, block);
    }
    mended
}

/// Flips the one bit of `bytes` that changes their CRC32C by `syndrome`, if there is one. That
/// change depends only on the bit's distance from the end. Two flipped bits are never mistaken for
/// one, and wider damage to a block is mistaken for one about once in 130,000 times.
pub(super) fn flip_back(syndrome: u32, bytes: &mut [u8]) -> bool {
    let mut change = POLYNOMIAL;
    for bit in (0..bytes.len() * 8).rev() {
        if change == syndrome {
            bytes[bit / 8] ^= 1 << (bit % 8);
            return true;
        }
        change = (change >> 1) ^ (POLYNOMIAL * (change & 1));
    }
    false
}

/// The crate chooses its instructions by the processor, and by the length and alignment of each part.
#[test]
fn the_sum_is_the_crc32c_wherever_the_bytes_are_split() {
    let shift = |sum: u32, _| (sum >> 1) ^ (POLYNOMIAL * (sum & 1));
    let add_byte = |sum: u32, &byte: &u8| (0..8).fold(sum ^ u32::from(byte), shift);
    let mut random = fastrand::Rng::with_seed(1);
    let bytes = Vec::from_iter((0..super::BLOCK + 64).map(|_| random.u8(..)));
    let expected = !bytes.iter().fold(!0, add_byte);
    for split in 0..=bytes.len() {
        assert_eq!(crc32c(&[&bytes[..split], &bytes[split..]]), expected, "{split}");
    }
    assert_eq!(crc32c(&[b"123456789"]), 0xe306_9283);
}

#[test]
fn one_flipped_bit_is_mended_wherever_it_is_and_two_are_not() {
    let uuid = [7; 16];
    let at = BlockNo::FIRST;
    let mut sound = [0x5a; super::BLOCK];
    seal(&uuid, at, &mut sound);
    for bit in (0..64).chain((64..sound.len() * 8).rev().step_by(97)) {
        let mut block = sound;
        block[bit / 8] ^= 1 << (bit % 8);
        let mut worse = block;
        worse[2000] ^= 0x80;
        assert!(mend_bit(&uuid, at, &mut block) && block == sound, "{bit}");
        assert!(!mend_bit(&uuid, at, &mut worse), "{bit}");
    }
}
