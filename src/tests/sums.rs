//! Checksums on file data: damage is found, stays in its block, and is never given a new checksum.

use nix::errno::Errno;
use rangemap::RangeSet;

use super::op::data;
use super::{
    ALLOCATE, MIB, PUNCH, accept, content, copy, error_of, faults, finish, forge, get_block, image,
    is_unreadable, make, make_file, mount, options, pattern, put_block, read_only, refused_paths,
    repair, spoil, tiny, unverified,
};
use crate::device::Memory;
use crate::error::{Error, Result};
use crate::fs::{Change, Fs, Rename};
use crate::fsck::{self, Finding, Unreadable};
use crate::journal::Leave;
use crate::layout::{
    self, BLOCK, BLOCK64, Checksums, FileType, Ino, Inodes, NO_LIMIT, Record, Superblock,
};

const ROOT: Ino = Ino::ROOT;
const DIR: Ino = Ino(2);
const VICTIM: Ino = Ino(3);
const NEIGHBOUR: Ino = Ino(4);
const SIZE: usize = 20 * BLOCK + 100;
/// Where the block that is damaged starts.
const BAD: u64 = 5 * BLOCK64;

fn sound() -> Memory {
    image(8 * MIB, |fs| {
        make(fs, ROOT, "d", FileType::Directory);
        make_file(fs, DIR, "victim", &pattern(1, SIZE));
        make_file(fs, ROOT, "neighbour", &pattern(2, SIZE));
    })
}

fn address(image: &Memory, ino: Ino, lbn: usize) -> u32 {
    read_only(image).unwrap().stat(ino).unwrap().addr[lbn]
}

/// The sound image, with one bit flipped in logical block `lbn` of the victim.
fn damaged_at(lbn: usize) -> Memory {
    let image = sound();
    spoil(&image, address(&image, VICTIM, lbn), |block| block[50] ^= 1);
    image
}

fn first_table(image: &Memory) -> u32 {
    read_only(image).unwrap().superblock().table(0, 0).get()
}

#[track_caller]
fn assert_mismatch<T>(result: Result<T>, offset: u64) {
    let error = error_of(result);
    assert_eq!(error.errno(), Errno::EIO);
    assert!(matches!(&error, Error::Mismatch(found) if found.offset == offset), "{error}");
}

fn resize(fs: &Fs, size: u64) -> Result<()> {
    fs.setattr(VICTIM, &Change { size: Some(size), ..Change::default() }).map(drop)
}

/// The byte ranges that `fsck --data` reports, by path.
fn unreadable(image: &Memory) -> Vec<(String, RangeSet<u64>)> {
    let found = fsck::find_unreadable(&read_only(image).unwrap(), &|_| ()).unwrap();
    let ranges = |(path, what)| match what {
        Unreadable::Bytes(ranges) => (String::from_utf8(path).unwrap(), ranges),
        _ => panic!("only data is damaged"),
    };
    found.into_iter().map(ranges).collect()
}

#[test]
fn a_changed_lost_or_misplaced_block_is_refused_and_all_others_are_served() {
    let sound = sound();
    let block = address(&sound, VICTIM, 5);
    let mut changed = get_block(&sound, block).0;
    changed[BLOCK - 1] ^= 0x80;
    let misplaced = get_block(&sound, address(&sound, NEIGHBOUR, 5)).0;
    for wrong in [changed, [0; BLOCK], misplaced] {
        let damaged = copy(&sound);
        put_block(&damaged, block, &wrong);
        let (fs, device) = mount(&damaged, tiny());
        for _ in 0..2 {
            assert_mismatch(content(&fs, VICTIM), BAD);
        }
        assert_eq!(fs.checksum_errors(), 2);
        let mut bytes = vec![0; SIZE];
        fs.read(VICTIM, 0, &mut bytes[..5 * BLOCK]).unwrap();
        fs.read(VICTIM, BAD + BLOCK64, &mut bytes[6 * BLOCK..]).unwrap();
        let mut expected = pattern(1, SIZE);
        expected[5 * BLOCK..6 * BLOCK].fill(0);
        assert!(bytes == expected);
        assert!(content(&fs, NEIGHBOUR).unwrap() == pattern(2, SIZE));
        let bad_bytes = RangeSet::from_iter(std::iter::once(BAD..BAD + BLOCK64));
        assert_eq!(unreadable(&damaged), [("/d/victim".into(), bad_bytes)]);

        // The bad content is not kept in the cache, so a fault that passes costs nothing.
        put_block(&device.memory, block, &get_block(&sound, block).0);
        assert!(content(&fs, VICTIM).unwrap() == pattern(1, SIZE));
        finish(fs, &device);
    }
}

#[test]
fn an_address_that_leads_to_another_files_sound_block_is_refused() {
    let damaged = sound();
    let other = address(&damaged, NEIGHBOUR, 5);
    let inodes = read_only(&damaged).unwrap().superblock().ilist_block(0, 0).get();
    forge(&damaged, inodes, |block| layout::body_mut::<Inodes>(block)[2].addr[5] = other);
    for image in [repair(&damaged).0, damaged] {
        let fs = read_only(&image).unwrap();
        assert_mismatch(content(&fs, VICTIM), BAD);
        assert!(content(&fs, NEIGHBOUR).unwrap() == pattern(2, SIZE));
    }
}

#[test]
fn the_error_gives_the_path_that_the_file_was_last_given() {
    let (fs, _) = mount(&damaged_at(5), tiny());
    let message = || error_of(content(&fs, VICTIM)).to_string();
    assert!(message().starts_with("inode 3 (/d/victim) is damaged at offset 20480: "));
    fs.rename((DIR, b"victim"), (ROOT, b"new\n"), Rename::Replace, None).unwrap();
    assert!(message().starts_with(r"inode 3 (/new\n) is"), "{}", message());
    fs.link(VICTIM, DIR, b"link").unwrap();
    assert!(error_of(fs.write(VICTIM, BAD, b"x")).to_string().starts_with("inode 3 (/d/link) is"));
    fs.unlink(DIR, b"link").unwrap();
    assert!(message().starts_with("inode 3 is"), "{}", message());
}

#[test]
fn no_change_to_a_part_of_a_damaged_block_makes_it_look_sound() {
    let (fs, device) = mount(&damaged_at(5), tiny());
    assert_mismatch(fs.write(VICTIM, BAD + 4000, b"x"), BAD);
    assert_mismatch(fs.write(VICTIM, BAD, &[1; BLOCK - 1]), BAD);
    assert_mismatch(fs.write_all(VICTIM, BAD - 5000, &[1; 5001]), BAD);
    assert_mismatch(fs.fallocate(VICTIM, BAD + 1, 10, PUNCH), BAD);
    fs.fallocate(VICTIM, BAD, BLOCK64, ALLOCATE).unwrap();
    resize(&fs, BAD + 100).unwrap();
    assert_mismatch(fs.append(VICTIM, b"x"), BAD);
    assert_mismatch(resize(&fs, MIB), BAD);
    assert_mismatch(content(&fs, VICTIM), BAD);
    finish(fs, &device);
    assert_mismatch(content(&read_only(&device.memory).unwrap(), VICTIM), BAD);
}

#[test]
fn replacing_or_freeing_a_damaged_block_cures_it() {
    type Cure = fn(&Fs) -> Result<()>;
    let cures: [(usize, Cure); 7] = [
        (5, |fs| fs.write_all(VICTIM, BAD, &[1; BLOCK])),
        (5, |fs| fs.write_all(VICTIM, BAD - 1, &[1; BLOCK + 2])),
        // The last block is replaced by a write of all the bytes that the file has in it.
        (20, |fs| fs.write_all(VICTIM, 20 * BLOCK64, &[1; 100])),
        (5, |fs| fs.fallocate(VICTIM, BAD, BLOCK64, PUNCH)),
        (20, |fs| fs.fallocate(VICTIM, 20 * BLOCK64, 100, PUNCH)),
        (5, |fs| resize(fs, BAD)),
        (5, |fs| fs.unlink(DIR, b"victim")),
    ];
    for (lbn, cure) in cures {
        let (fs, device) = mount(&damaged_at(lbn), tiny());
        cure(&fs).unwrap();
        finish(fs, &device);
        assert_eq!(unreadable(&device.memory), []);
    }
}

#[test]
fn a_reader_who_does_not_verify_gets_the_bytes_as_they_are() {
    let damaged = damaged_at(5);
    put_block(&damaged, first_table(&damaged), &[0; BLOCK]);
    let mut expected = pattern(1, SIZE);
    expected[5 * BLOCK + 50] ^= 1;
    assert!(content(&unverified(&damaged), VICTIM).unwrap() == expected);
}

#[test]
fn a_lost_table_stops_no_write_and_its_files_stay_refused_until_they_are_accepted() {
    let damaged = sound();
    let table = first_table(&damaged);
    put_block(&damaged, table, &[0; BLOCK]);
    let (fs, device) = mount(&damaged, tiny());
    let new = make_file(&fs, ROOT, "new", &pattern(3, SIZE));
    fs.write_all(NEIGHBOUR, 0, &pattern(4, SIZE)).unwrap();
    let message = error_of(content(&fs, VICTIM)).to_string();
    assert_eq!(message, "inode 3 (/d/victim) has lost its checksum at offset 0");
    assert_mismatch(fs.write(VICTIM, 1, b"x"), 0);
    fs.close().unwrap();
    assert!(content(&read_only(&device.memory).unwrap(), new).unwrap() == pattern(3, SIZE));

    assert_eq!(refused_paths(&repair(&device.memory).0), ["/d/victim"]);

    let (repaired, report) = repair(&damaged);
    let loss = |path| Finding::Loss(format!("part of the content of {path}"));
    assert_eq!(report.findings[1..], ["/neighbour", "/d/victim"].map(loss));
    assert_eq!(refused_paths(&repaired), ["/d/victim", "/neighbour"]);
    assert!(content(&read_only(&accept(&repaired)).unwrap(), VICTIM).unwrap() == pattern(1, SIZE));
}

#[test]
fn a_damaged_table_keeps_its_other_entries_and_so_still_finds_damaged_data() {
    let damaged = damaged_at(5);
    spoil(&damaged, first_table(&damaged), |block| block[4000] ^= 0x55);
    let (fs, device) = mount(&damaged, tiny());
    fs.write_all(NEIGHBOUR, 0, &[1; BLOCK]).unwrap();
    finish(fs, &device);
    for image in [&repair(&damaged).0, &device.memory] {
        let bad_bytes = RangeSet::from_iter(std::iter::once(BAD..BAD + BLOCK64));
        assert_eq!(unreadable(image), [("/d/victim".into(), bad_bytes)]);
    }
}

#[test]
fn an_unreadable_table_refuses_the_writes_that_need_it_and_stops_nothing_else() {
    let sound = sound();
    let table = first_table(&sound);
    let (fs, device) = mount(&sound, tiny());
    device.lose(u64::from(table) * BLOCK64);
    let new = make(&fs, ROOT, "new", FileType::File);
    for file in [VICTIM, new] {
        assert!(is_unreadable(&error_of(fs.write(file, 0, &[1; BLOCK])), table));
    }
    fs.unlink(ROOT, b"neighbour").unwrap();
    finish(fs, &device);
    assert!(content(&read_only(&device.memory).unwrap(), VICTIM).unwrap() == pattern(1, SIZE));
}

#[test]
fn a_writer_mends_one_flipped_bit_of_a_table_so_that_damaged_data_is_still_found() {
    let damaged = damaged_at(5);
    spoil(&damaged, first_table(&damaged), |block| block[3000] ^= 2);
    let (fs, device) = mount(&damaged, tiny());
    fs.write_all(NEIGHBOUR, 0, &[1; BLOCK]).unwrap();
    finish(fs, &device);
    assert_mismatch(content(&read_only(&device.memory).unwrap(), VICTIM), BAD);
}

#[test]
fn preallocated_blocks_are_refused_after_their_table_is_damaged_and_hold_no_old_bytes() {
    // The free blocks of this image are full of 0xee.
    let (fs, device) = mount(&super::sequence::start(2 * MIB, None), tiny());
    let file = make_file(&fs, ROOT, "new", b"");
    fs.fallocate(file, 0, 30 * BLOCK64, ALLOCATE).unwrap();
    let sb = fs.superblock();
    finish(fs, &device);
    for group in 0..sb.groups() {
        for block in [sb.group(group), sb.table(group, 0)] {
            spoil(&device.memory, block.get(), |block| block[100..102].fill(0x55));
        }
    }
    let repaired = repair(&device.memory).0;
    assert!(refused_paths(&repaired).contains(&"/new".into()));
    assert!(content(&unverified(&repaired), file).unwrap() == [0; 30 * BLOCK]);
}

#[test]
fn a_lookalike_is_inverted_in_the_log_and_one_bit_of_it_is_mended_there() {
    let lookalikes = data(0, 0..20 * BLOCK);
    let (fs, device) = mount(&sound(), options(16));
    fs.write_all(VICTIM, 0, &lookalikes).unwrap();
    fs.sync().unwrap();
    // A later transaction shows that the first one was committed.
    make_file(&fs, ROOT, "later", b"");
    fs.sync().unwrap();
    assert!(content(&fs, VICTIM).unwrap().starts_with(&lookalikes));

    let crashed = copy(&device.memory);
    let record = layout::body::<Record>(&get_block(&crashed, 3).0).clone();
    let home = address(&crashed, VICTIM, 0);
    let slot = 4 + record.entries.iter().position(|entry| entry.home == home).unwrap() as u32;
    assert!(get_block(&crashed, slot).0.map(|byte| !byte) == lookalikes[..BLOCK]);
    assert_eq!(faults(&crashed), [""; 0]);
    for byte in [5, 2000] {
        let damaged = copy(&crashed);
        spoil(&damaged, slot, |block| block[byte] ^= 1);
        let (repaired, report) = repair(&damaged);
        assert!(report.is_harmless(), "{:?}", report.findings);
        assert!(content(&read_only(&repaired).unwrap(), VICTIM).unwrap().starts_with(&lookalikes));
    }
}

#[test]
fn only_overwrites_are_written_twice() {
    let (fs, _) = mount(&image(256 * MIB, |_| ()), options(1024));
    let file = make_file(&fs, ROOT, "f", b"");
    fs.fallocate(file, 0, 1000 * BLOCK64, ALLOCATE).unwrap();
    let thousands_written = |offset| {
        fs.trim(0..u64::MAX, 0).unwrap();
        let before = fs.cache().stats().blocks_written;
        fs.write_all(file, offset, &[1; 1000 * BLOCK]).unwrap();
        fs.begin_own().checkpoint(Leave::Open).unwrap();
        (fs.cache().stats().blocks_written - before) / 1000
    };
    assert_eq!(thousands_written(0), 1, "preallocated blocks");
    assert_eq!(thousands_written(1000 * BLOCK64), 1, "new blocks");
    assert_eq!(thousands_written(0), 2, "an overwrite");
}

#[test]
fn the_tables_cover_each_group_and_take_at_most_a_five_hundredth_from_32_mib_on() {
    let sizes = (32..2100).chain([1 << 20]);
    let fixed = sizes.map(|mib| Superblock::plan(mib * MIB, None, Checksums::On));
    for sb in fixed.chain([Superblock::plan_growing(NO_LIMIT, Checksums::On)]) {
        let sb = sb.unwrap();
        assert!(sb.table_blocks() * layout::SUMS_PER_TABLE >= sb.data(0).len() as u32);
        assert!(sb.table_blocks() * sb.groups() <= sb.blocks / 500, "{sb:?}");
    }
}
