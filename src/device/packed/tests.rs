//! Packing and unpacking devices in memory, whole and damaged.

use std::io::{Cursor, ErrorKind, IoSlice, IoSliceMut};

use super::table::{self, Entry};
use super::{FRAME, Packed, write_packed};
use crate::device::{BlockDevice, Memory};

const SIZE: usize = 8 * FRAME as usize;

fn holding(bytes: &[u8]) -> Memory {
    let memory = Memory::new(bytes.len() as u64);
    memory.write_at(0, &[IoSlice::new(bytes)]).unwrap();
    memory
}

/// Six frames of noise, which take more than one fetch, then one of text and one of zeros.
fn plain() -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut bytes = vec![0; SIZE];
    let (noise, rest) = bytes.split_at_mut(6 * FRAME as usize);
    rng.fill(noise);
    rest[..FRAME as usize].fill_with(|| rng.u8(b'a'..=b'd'));
    bytes
}

fn pack(plain: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    write_packed(&holding(plain), 1, &mut packed, &|_| ()).unwrap();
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
    assert_eq!(decoder.seek_table().num_frames(), 9);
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
    // The first header and the table are tried in full.
    let places = (0..16).chain(packed.len() - 130..packed.len());
    for at in places.chain((0..40).map(|_| rng.usize(..packed.len()))) {
        let mut damaged = packed.clone();
        damaged[at] ^= 1 << (at % 8);
        let Ok(Some(device)) = Packed::open(holding(&damaged)) else {
            assert!(at >= packed.len() - (8 + 9 * 12 + 9), "byte {at} is not in the table");
            continue;
        };
        let mut lost = 0;
        for (frame, expected) in plain.chunks(FRAME as usize).enumerate() {
            let mut read = vec![0; expected.len()];
            match device.read_at(frame as u64 * u64::from(FRAME), &mut [IoSliceMut::new(&mut read)])
            {
                Ok(()) => assert!(read == expected, "byte {at}"),
                Err(error) if error.kind() == ErrorKind::InvalidData => lost += 1,
                Err(error) => panic!("byte {at}: {error}"),
            }
        }
        assert!(lost <= 1, "byte {at}");
        assert_eq!(device.check(&|_| ()).unwrap().len(), lost, "byte {at}");
    }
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
    let padding = open(&packed).table.place(0..8).end as usize;
    packed[padding + 1] ^= 1;
    assert!(zstd::decode_all(&packed[..]).is_err());
    assert_eq!(open(&packed).check(&|_| ()).unwrap().len(), 1);
}

#[test]
fn a_frame_without_a_checksum_of_its_own_is_not_served() {
    let mut packed = zstd::bulk::compress(&plain()[..FRAME as usize], 1).unwrap();
    table::write(vec![Entry::of(&packed, FRAME)], &mut packed).unwrap();
    assert!(open(&packed).check(&|_| ()).unwrap()[0].to_string().contains("no checksum"));
}
