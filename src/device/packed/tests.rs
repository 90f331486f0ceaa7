//! Packing and unpacking devices in memory, whole and damaged.

use std::io::{Cursor, ErrorKind, IoSlice, IoSliceMut};
use std::ops::Range;

use super::table::{self, BLOCK, Entry};
use super::{Packed, Packer};
use crate::device::{BlockDevice, Memory};

const FRAME: u32 = 256 << 10;
const SIZE: usize = 8 * FRAME as usize;
/// The first block of each frame, and then their number. Nobody adds the last frame, which is zeros.
const BOUNDS: [u32; 9] = [0, 64, 128, 131, 256, 330, 384, 448, 512];
/// How long the seek table is.
const TABLE: usize = 8 + 10 * 12 + 9;

fn holding(bytes: &[u8]) -> Memory {
    let memory = Memory::new(bytes.len() as u64);
    memory.write_at(0, &[IoSlice::new(bytes)]).unwrap();
    memory
}

/// Noise that takes more than one fetch, then text, and then zeros.
fn plain() -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut bytes = vec![0; SIZE];
    let (noise, rest) = bytes.split_at_mut(6 * FRAME as usize);
    rng.fill(noise);
    rest[..FRAME as usize].fill_with(|| rng.u8(b'a'..=b'd'));
    bytes
}

fn frames() -> impl DoubleEndedIterator<Item = Range<usize>> {
    BOUNDS.windows(2).map(|pair| (pair[0] * BLOCK) as usize..(pair[1] * BLOCK) as usize)
}

fn pack(plain: &[u8]) -> Vec<u8> {
    let mut packer =
        Packer::new(crate::device::Temporary::new_in(&std::env::temp_dir()), 1, 2).unwrap();
    for bytes in frames().rev().skip(1) {
        packer.add(bytes.start as u32 / BLOCK, plain[bytes].to_vec()).unwrap();
    }
    let mut packed = Vec::new();
    let digest = packer.finish(SIZE as u32 / BLOCK, &mut packed).unwrap();
    assert_eq!(open(&packed).digest(), Some(digest));
    packed
}

fn open(packed: &[u8]) -> Packed<Memory> {
    Packed::open(holding(packed)).unwrap().unwrap()
}

#[test]
fn any_range_reads_as_it_was_packed() {
    let plain = plain();
    let device = open(&pack(&plain));
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..100 {
        let start = rng.usize(..=SIZE);
        let mut read = vec![0; rng.usize(..=SIZE - start)];
        let mut parts =
            Vec::from_iter(read.chunks_mut(rng.usize(1000..500_000)).map(IoSliceMut::new));
        device.read_at(start as u64, &mut parts).unwrap();
        assert!(read == plain[start..start + read.len()]);
    }
    assert!(device.read_at(SIZE as u64, &mut [IoSliceMut::new(&mut [0])]).is_err());
}

#[test]
fn another_reader_of_the_seekable_format_agrees() {
    let plain = plain();
    let mut decoder = zeekstd::Decoder::new(Cursor::new(pack(&plain))).unwrap();
    assert_eq!(decoder.seek_table().num_frames(), 10);
    decoder.set_offset(1_000_000).unwrap();
    let mut read = Vec::new();
    std::io::copy(&mut decoder, &mut read).unwrap();
    assert!(read == plain[1_000_000..]);
}

#[test]
fn a_changed_byte_costs_its_frame_or_the_table_and_never_gives_wrong_bytes() {
    let plain = plain();
    let packed = pack(&plain);
    let mut rng = fastrand::Rng::with_seed(3);
    let hashes = open(&packed).table.place(0..8).end as usize;
    let seal = hashes + 8 + 8 * 32;
    // The first header, the hashes and the table are tried in full.
    let places = (0..16).chain(hashes..seal + 64).chain(packed.len() - TABLE..packed.len());
    for at in places.chain((0..40).map(|_| rng.usize(..hashes))) {
        let mut damaged = packed.clone();
        damaged[at] ^= 4 << (at % 6);
        let Ok(Some(device)) = Packed::open(holding(&damaged)) else {
            assert!(at >= seal, "byte {at} is in neither the seal nor the table");
            continue;
        };
        let mut lost = 0;
        for bytes in frames() {
            let mut read = vec![0; bytes.len()];
            match device.read_at(bytes.start as u64, &mut [IoSliceMut::new(&mut read)]) {
                Ok(()) => assert!(read == plain[bytes], "byte {at}"),
                Err(error) if error.kind() == ErrorKind::InvalidData => lost += 1,
                Err(error) => panic!("byte {at}: {error}"),
            }
        }
        assert!(lost <= 1, "byte {at}");
        // A hash shows even a change that costs nothing.
        assert_eq!(device.check(&|_| ()).unwrap().len(), 1, "byte {at}");
    }
}

#[test]
fn the_digest_is_the_hash_of_the_entries_and_of_the_frames_hashes() {
    let packed = pack(&plain());
    let device = open(&packed);
    let mut of_hashes = blake3::Hasher::new();
    for frame in 0..8 {
        let place = device.table.place(frame..frame + 1);
        of_hashes
            .update(blake3::hash(&packed[place.start as usize..place.end as usize]).as_bytes());
    }
    let entries = &packed[packed.len() - TABLE + 8..packed.len() - 9];
    let digest = blake3::hash(&[entries, of_hashes.finalize().as_bytes()].concat());
    assert_eq!(device.digest(), Some(digest));
}

#[test]
fn frames_that_have_changed_places_are_damaged() {
    let mut packed = pack(&plain());
    let frame = open(&packed).table.place(0..1).end as usize;
    packed[..2 * frame].rotate_left(frame);
    assert_eq!(open(&packed).check(&|_| ()).unwrap().len(), 2);
}

#[test]
fn damaged_padding_is_found_since_zstd_stops_at_it() {
    let mut packed = pack(&plain());
    let padding = open(&packed).table.place(0..8).end as usize + 8 + 10 * 32;
    packed[padding + 1] ^= 1;
    assert!(zstd::decode_all(&packed[..]).is_err());
    assert_eq!(open(&packed).check(&|_| ()).unwrap().len(), 1);
}

#[test]
fn a_frame_without_a_checksum_of_its_own_is_not_served() {
    let mut packed = zstd::bulk::compress(&plain()[..FRAME as usize], 1).unwrap();
    table::write(vec![Entry::of(&packed, FRAME)], &[blake3::hash(&packed).into()], &mut packed)
        .unwrap();
    assert!(open(&packed).check(&|_| ()).unwrap()[0].to_string().contains("no checksum"));
}
