//! Ending with a message when memory runs out. Rust would abort, and dump core.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// The exit code for that, or 0 while the caller is to be told instead.
static EXIT_CODE: AtomicU8 = AtomicU8::new(0);

/// The system's allocator, for the commands.
pub struct Allocator;

/// Has the process exit with `code` if an allocation fails. To an image, that is a kill.
pub fn exit_when_out(code: u8) {
    EXIT_CODE.store(code, Relaxed);
    // A new thread panics if it cannot map the stack for its signals.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let no_memory = std::io::Error::from_raw_os_error(libc::ENOMEM).to_string();
        if panic.payload_as_str().is_some_and(|message| message.ends_with(&no_memory)) {
            exit();
        }
        report(panic);
    }));
}

#[allow(unsafe_code)]
fn exit() -> ! {
    let _ = nix::unistd::write(std::io::stderr(), b"sixfs: out of memory; see ulimit -v\n");
    // SAFETY: it ends the process without running any code that might allocate.
    unsafe { libc::_exit(EXIT_CODE.load(Relaxed).into()) }
}

fn checked(memory: *mut u8) -> *mut u8 {
    if memory.is_null() && EXIT_CODE.load(Relaxed) != 0 {
        exit();
    }
    memory
}

#[allow(unsafe_code)]
// SAFETY: each call is passed on to the system's allocator, and its result is passed back.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: our caller's promises are the ones that it needs.
        checked(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        checked(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        checked(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(memory, layout) }
    }
}
