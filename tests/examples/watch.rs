//! Shows what the buffer cache does for one read, first when it is cold and then when it is warm.

use std::io;
use std::sync::Arc;

use sixfs::Filesystem;
use sixfs::device::Memory;

fn main() -> io::Result<()> {
    let disk = Arc::new(Memory::new(1 << 20));
    let fs = Filesystem::options().format_device(disk.clone())?;
    fs.write("/motd", "hello")?;
    fs.close()?;

    let fs = Filesystem::options().open_device(disk)?;
    let mut watcher = fs.watch();
    for state in ["cold", "warm"] {
        assert_eq!(fs.read("/motd")?, b"hello");
        println!("# a read with a {state} cache");
        for event in watcher.events() {
            println!("{event}");
        }
    }
    let stats = fs.stats();
    println!("# in all: {} hits, {} misses", stats.hits, stats.misses);
    Ok(())
}
