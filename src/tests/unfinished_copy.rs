//! Images in which a stretch of zeros has replaced both file data and its checksums.

use std::mem::offset_of;
use std::ops::Range;

use super::damage::metadata;
use super::lost_copy::{killed_well_after, table_slot};
use super::sums::killed;
use super::{
    ALLOCATE, MIB, content, copy, get_block, image, killed_after, make, make_file, pattern,
    put_block, read_only, repair, spoil, wipe,
};
use crate::device::Memory;
use crate::error::Error;
use crate::fs::fsck::Finding;
use crate::fs::{New, SetXattr};
use crate::layout::{
    BLOCK, BLOCK64, BODY, DIRECT, Dinode, FileType, INODES_PER_BLOCK, Ino, LOG_HEADER, Sum,
};

const ROOT: Ino = Ino::ROOT;
const SIZE: usize = 20 * BLOCK + 100;
/// Where inode 2, the first that a test makes, starts in its block.
const INODE_2: usize = BLOCK - BODY + size_of::<Dinode>();

#[test]
fn a_copy_that_ends_in_zeros_serves_none_of_them_even_after_a_repair() {
    let sound = image(4 * MIB, |fs| {
        for n in 0..40 {
            make_file(fs, ROOT, &n.to_string(), &pattern(n, SIZE));
        }
    });
    let sb = read_only(&sound).unwrap().superblock();
    // The zeros start in each part of a middle group and of the last one, and within a block.
    let cuts = [(3, 16), (sb.ready_groups - 1, 38)].map(|(group, files_before)| {
        let bitmaps = sb.group(group).get();
        let starts = [bitmaps, bitmaps + 1, sb.table(group, 0).get(), sb.data(group).start + 9];
        starts.map(|start| (start, files_before))
    });
    for (start, files_before) in cuts.into_iter().flatten() {
        let damaged = wipe(&sound, start + 1..sb.blocks);
        spoil(&damaged, start, |block| block[100..].fill(0));
        for image in [repair(&damaged).0, damaged] {
            let fs = read_only(&image).unwrap();
            let mut whole = 0;
            for (n, ino) in (0..40).zip(2..) {
                if let Ok(bytes) = content(&fs, Ino(ino)) {
                    assert!(bytes == pattern(n, SIZE), "{start}: {n}");
                    whole += 1;
                }
            }
            assert_eq!(whole, files_before, "{start}");
        }
    }
}

#[test]
fn a_copy_that_ends_after_the_last_entry_in_use_serves_no_zeros() {
    let sound = image(4 * MIB, |fs| {
        make_file(fs, ROOT, "kept", &pattern(0, 3 * BLOCK));
        fs.fallocate(make_file(fs, ROOT, "zeros", b""), 0, BLOCK64, ALLOCATE).unwrap();
        make_file(fs, ROOT, "deleted", &pattern(1, 8 * BLOCK));
        fs.unlink(ROOT, b"deleted").unwrap();
    });
    let sb = read_only(&sound).unwrap().superblock();
    assert_eq!(sb.ready_groups, 1);
    let table = sb.table(0, 0).get();
    // The zeros start at each byte of the entries that have been used, and in those that have not.
    for cut in (0..100).chain([512, 2048]).chain(BLOCK - size_of::<Sum>()..BLOCK) {
        let damaged = wipe(&sound, table + 1..sb.blocks);
        spoil(&damaged, table, |block| block[cut..].fill(0));
        let repaired = read_only(&repair(&damaged).0).unwrap();
        assert!(matches!(content(&repaired, Ino(2)), Err(Error::Mismatch(_))), "{cut}");
    }
}

#[test]
fn a_file_whose_addresses_end_in_zeros_is_reported_as_lost() {
    let sound = image(4 * MIB, |fs| {
        make_file(fs, ROOT, "f", &pattern(0, 2 * SIZE));
    });
    let sb = read_only(&sound).unwrap().superblock();
    let in_inode = [offset_of!(Dinode, generation), offset_of!(Dinode, addr) + 40];
    let in_inode = in_inode.map(|offset| (sb.ilist_block(0, 0).get(), INODE_2 + offset));
    let indirect = read_only(&sound).unwrap().stat(Ino(2)).unwrap().addr[DIRECT as usize];
    let in_indirect = [0, 4].map(|offset| (indirect, BLOCK - BODY + offset));
    for (block, cut) in in_inode.into_iter().chain(in_indirect) {
        let damaged = copy(&sound);
        spoil(&damaged, block, |block| block[cut..].fill(0));
        let (_, report) = repair(&damaged);
        let loss = Finding::Loss("part of the content of /f".into());
        assert!(report.findings.contains(&loss), "{block}, {cut}: {:?}", report.findings);
    }
}

#[test]
fn zeroed_addresses_of_entries_and_attributes_are_reported_as_what_they_were() {
    let directory = image(4 * MIB, |fs| {
        make_file(fs, make(fs, ROOT, "d", FileType::Directory), "f", b"");
    });
    let attributes = image(4 * MIB, |fs| {
        let file = make_file(fs, ROOT, "e", b"");
        fs.setxattr(file, b"user.a", Some(b"b"), SetXattr::Any).unwrap();
    });
    let cases = [
        (directory, offset_of!(Dinode, addr), "part of the content of /d"),
        (attributes, offset_of!(Dinode, xattr), "extended attributes of /e"),
    ];
    for (sound, offset, loss) in cases {
        let fs = read_only(&sound).unwrap();
        let ip = fs.stat(Ino(2)).unwrap();
        let damaged = wipe(&sound, [ip.addr[0].max(ip.xattr)]);
        let cut = INODE_2 + offset;
        spoil(&damaged, fs.superblock().ilist_block(0, 0).get(), |block| block[cut..].fill(0));
        let (_, report) = repair(&damaged);
        assert!(report.findings.contains(&Finding::Loss(loss.into())), "{:?}", report.findings);
    }
}

#[test]
fn a_file_that_gets_back_all_its_blocks_is_not_reported_as_lost() {
    let bytes = pattern(0, 1100 * BLOCK);
    let sound = image(16 * MIB, |fs| {
        let file = make_file(fs, ROOT, "f", &bytes);
        fs.setxattr(file, b"user.a", Some(b"b"), SetXattr::Any).unwrap();
    });
    let fs = read_only(&sound).unwrap();
    let file = fs.stat(Ino(2)).unwrap();
    let inodes = fs.superblock().ilist_block(0, 0).get();
    let xattr_address = INODE_2 + offset_of!(Dinode, xattr);
    let double = file.addr[DIRECT as usize + 1];
    let cases = [
        (&sound, double, BLOCK - BODY),
        (&sound, inodes, xattr_address),
        (&wipe(&sound, [file.xattr]), double, BLOCK - BODY),
    ];
    for (image, block, offset) in cases {
        let damaged = copy(image);
        spoil(&damaged, block, |block| block[offset..offset + 4].fill(0));
        let (repaired, report) = repair(&damaged);
        assert!(content(&read_only(&repaired).unwrap(), file.ino).unwrap() == bytes);
        let loss = Finding::Loss("part of the content of /f".into());
        assert!(!report.findings.contains(&loss), "{:?}", report.findings);
    }
}

#[test]
fn a_symlink_whose_target_ends_in_zeros_is_reported_as_lost() {
    for len in [100, 1000] {
        let sound = image(4 * MIB, |fs| {
            let mode = FileType::Symlink.mode(0o777);
            let new = New { mode, target: &vec![b't'; len], ..New::default() };
            fs.create(ROOT, Some(b"s"), &new).unwrap();
        });
        let fs = read_only(&sound).unwrap();
        let link = fs.stat(Ino(2)).unwrap();
        let (block, target) = match link.content() {
            Some(_) => (link.addr[0], BLOCK - BODY),
            None => (fs.superblock().ilist_block(0, 0).get(), INODE_2 + offset_of!(Dinode, addr)),
        };
        let damaged = copy(&sound);
        spoil(&damaged, block, |block| block[target + 50..].fill(0));
        let (_, report) = repair(&damaged);
        assert!(report.findings.contains(&Finding::Loss("/s".into())), "{:?}", report.findings);
    }
}

/// Zeroes `blocks` of an image of `large_and_small_files`, and repairs it. Returns how many of the files
/// can then be read. Each of those must be right, or have been reported as lost.
fn readable_after_wiping(image: &Memory, blocks: Range<u32>) -> usize {
    let (repaired, report) = repair(&wipe(image, blocks));
    let fs = read_only(&repaired).unwrap();
    let is_readable = |&n: &u32| {
        let Ok(bytes) = content(&fs, Ino(n + 2)) else { return false };
        let name = format!("/file{n:02}");
        let is_its_loss =
            |finding: &Finding| matches!(finding, Finding::Loss(what) if what.contains(&name));
        assert!(bytes == file_content(n) || report.findings.iter().any(is_its_loss), "{name}");
        true
    };
    (0..FILES).filter(is_readable).count()
}

const FILES: u32 = 22;

/// Every other file has an indirect block.
fn file_content(n: u32) -> Vec<u8> {
    pattern(n.into(), [SIZE, 2 * SIZE][n as usize % 2])
}

fn large_and_small_files() -> Memory {
    image(8 * MIB, |fs| {
        for n in 0..FILES {
            make_file(fs, ROOT, &format!("file{n:02}"), &file_content(n));
        }
    })
}

#[test]
fn neither_the_log_nor_an_earlier_repair_hides_that_a_copy_ends_in_zeros() {
    let clean = large_and_small_files();
    let sb = read_only(&clean).unwrap().superblock();
    for image in [killed(&clean), clean] {
        let readable = (0..sb.ready_groups)
            .map(|group| readable_after_wiping(&image, sb.table(group, 0).get()..sb.blocks));
        assert_eq!(Vec::from_iter(readable), [0, 7, 14, 21]);
    }
}

#[test]
fn a_damaged_log_does_not_hide_that_a_copy_ends_in_zeros() {
    let clean = image(64 * MIB, |fs| {
        make_file(fs, ROOT, "first", &pattern(0, 3 * BLOCK));
        make_file(fs, ROOT, "long", &pattern(1, 1100 * BLOCK));
    });
    // This puts the group's second table in the log, with a block of its data.
    let crashed = killed_after(&clean, |fs| {
        fs.write(Ino(3), 1099 * BLOCK64, b"logged").unwrap();
    });
    let sb = read_only(&crashed).unwrap().superblock();
    assert_eq!((sb.ready_groups, sb.table_blocks()), (1, 2));

    let damaged = wipe(&crashed, sb.table(0, 0).get()..sb.data(0).end);
    spoil(&damaged, LOG_HEADER.get(), |block| block[800] ^= 1);
    let repaired = read_only(&repair(&damaged).0).unwrap();
    assert!(matches!(content(&repaired, Ino(2)), Err(Error::Mismatch(_))));
}

#[test]
fn a_table_that_has_lost_its_logged_copy_gives_no_checksums_to_zeros() {
    // Both files are in group 1.
    let (changed, wiped) = (Ino(10), Ino(12));
    let crashed = killed_well_after(&large_and_small_files(), |fs| {
        fs.write(changed, 0, b"logged").unwrap();
    });
    let sb = read_only(&crashed).unwrap().superblock();
    let table = table_slot(&crashed, 1);
    let damaged = wipe(&crashed, (sb.data(1).start..sb.blocks).chain([table]));
    let repaired = read_only(&repair(&damaged).0).unwrap();
    assert!(matches!(content(&repaired, wiped), Err(Error::Mismatch(_))));
}

#[test]
fn a_group_that_only_the_log_has_made_ready_does_not_hide_that_a_copy_ends_in_zeros() {
    let superblock = |image: &Memory| read_only(image).unwrap().superblock();
    let with_blocks = |count: u64| {
        image(4 * MIB, |fs| {
            make_file(fs, ROOT, "kept", &pattern(0, 3 * BLOCK));
            fs.fallocate(make_file(fs, ROOT, "rest", b""), 0, count * BLOCK64, ALLOCATE).unwrap();
        })
    };
    let full = (1..).map(with_blocks).find(|clean| superblock(&killed(clean)).ready_groups == 2);
    let full = full.unwrap();
    let sb = superblock(&full);
    assert_eq!(sb.ready_groups, 1);
    let damaged = wipe(&killed(&full), sb.table(0, 0).get()..sb.blocks);
    let repaired = read_only(&repair(&damaged).0).unwrap();
    assert!(matches!(content(&repaired, Ino(2)), Err(Error::Mismatch(_))));
}

#[test]
fn the_bitmaps_of_an_earlier_filesystem_do_not_hide_that_a_copy_ends_in_zeros() {
    let earlier = image(4 * MIB, |fs| {
        make_file(fs, ROOT, "long", &pattern(0, 300 * BLOCK));
    });
    let sound = image(4 * MIB, |fs| {
        make_file(fs, ROOT, "f", &pattern(1, 3 * BLOCK));
    });
    let sb = read_only(&sound).unwrap().superblock();
    assert_eq!(sb.ready_groups, 1);
    let next_bitmaps = sb.group(1).get();
    let damaged = wipe(&sound, sb.table(0, 0).get()..next_bitmaps);
    put_block(&damaged, next_bitmaps, &get_block(&earlier, next_bitmaps).0);
    let repaired = read_only(&repair(&damaged).0).unwrap();
    assert!(matches!(content(&repaired, Ino(2)), Err(Error::Mismatch(_))));
}

#[test]
fn zeros_from_a_groups_start_into_its_data_get_no_checksums() {
    let clean = large_and_small_files();
    let sb = read_only(&clean).unwrap().superblock();
    let last = sb.ready_groups - 1;
    for image in [killed(&clean), clean] {
        assert_eq!(readable_after_wiping(&image, sb.group(1).get()..sb.data(1).start + 100), 19);
        // If it was killed, the log has these bitmaps.
        assert_eq!(
            readable_after_wiping(&image, sb.group(last).get()..sb.data(last).start + 9),
            21
        );
    }
}

#[test]
fn the_block_in_which_a_stretch_of_zeros_ends_gets_no_checksum() {
    let bytes = pattern(0, 300 * BLOCK);
    let sound = image(8 * MIB, |fs| {
        make_file(fs, ROOT, "f", &bytes);
    });
    let sb = read_only(&sound).unwrap().superblock();
    for end in [sb.data(1).start, sb.data(1).start + 3] {
        for len in [1, BLOCK / 2, BLOCK - 1] {
            let damaged = wipe(&sound, sb.group(1).get()..end);
            spoil(&damaged, end, |block| block[..len].fill(0));
            let fs = read_only(&repair(&damaged).0).unwrap();
            let mut refused = 0;
            for (lbn, expected) in (0..).zip(bytes.chunks(BLOCK)) {
                let mut block = [0; BLOCK];
                match fs.read(Ino(2), lbn * BLOCK64, &mut block) {
                    Ok(_) => assert!(block == expected, "{end}, {len}: block {lbn}"),
                    Err(_) => refused += 1,
                }
            }
            assert_eq!(refused, end + 1 - sb.data(1).start, "{end}, {len}");
        }
    }
}

/// Zeroes all from byte `cut` of block `start` on, and repairs the image. A file that then reads wrong
/// must have been reported as lost, or as doubtful if the zeros start in its inode.
fn check_copy_cut_at(image: &Memory, start: u32, cut: usize) {
    let sb = read_only(image).unwrap().superblock();
    let damaged = wipe(image, start + 1..sb.blocks);
    spoil(&damaged, start, |block| block[cut..].fill(0));
    let (repaired, report) = repair(&damaged);
    let fs = read_only(&repaired).unwrap();
    for n in 0..FILES {
        let ino = Ino(n + 2);
        if !content(&fs, ino).is_ok_and(|bytes| bytes != file_content(n)) {
            continue;
        }
        let paths = [format!("/file{n:02}"), format!("/lost+found/#{ino}")];
        let names_it =
            |what: &str| what.split(' ').any(|word| paths.iter().any(|path| path == word));
        let (group, bit) = sb.locate_inode(ino);
        let is_cut_in_inode = sb.ilist_block(group, bit / INODES_PER_BLOCK).get() == start
            && cut.saturating_sub(BLOCK - BODY) / size_of::<Dinode>()
                == (bit % INODES_PER_BLOCK) as usize;
        let is_warning = |finding: &Finding| match finding {
            Finding::Loss(what) => names_it(what),
            Finding::Doubt(what) => names_it(what) && is_cut_in_inode,
            Finding::Fault(..) => false,
        };
        assert!(
            report.findings.iter().any(is_warning),
            "{start}, {cut}: file {n}: {:?}",
            report.findings
        );
    }
}

#[test]
#[ignore = "takes half a minute: scripts/soak.sh runs it"]
fn soak() {
    let clean = large_and_small_files();
    let sb = read_only(&clean).unwrap().superblock();
    let sealed = Vec::from_iter(metadata(&clean).into_iter().map(|(block, ..)| block));
    let many_cuts = (0..48).chain((48..BLOCK).step_by(53)).chain(BLOCK - 8..BLOCK);
    for image in [killed(&clean), clean] {
        for start in sb.group(0).get()..sb.data(sb.ready_groups - 1).end {
            check_copy_cut_at(&image, start, BLOCK / 2);
            if sealed.contains(&start) {
                many_cuts.clone().for_each(|cut| check_copy_cut_at(&image, start, cut));
            }
        }
    }
}
