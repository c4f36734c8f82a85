//! What every call shares: its result as a code and text, and the checks of its pointers.

use std::cell::RefCell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use arma_bindings::{Code, Failure, Result, wait_until};

thread_local!(static ERROR: RefCell<CString> = RefCell::default());

/// The release of the library, such as "0.2.0".
#[unsafe(no_mangle)]
pub extern "C" fn arma_library_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// The ARMA_ABI_VERSION of the library.
#[unsafe(no_mangle)]
pub extern "C" fn arma_abi_version() -> u32 {
    crate::ARMA_ABI_VERSION
}

/// Why this thread's last call that did not give ARMA_OK failed. It is valid until the next such call.
#[unsafe(no_mangle)]
pub extern "C" fn arma_error() -> *const c_char {
    ERROR.try_with(|text| text.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

pub(crate) fn call(work: impl FnOnce() -> Result<()>) -> Code {
    match arma_client::Error::catching(work).unwrap_or_else(|error| Err(error.into())) {
        Ok(()) => Code::Ok,
        Err(Failure { code, text }) => {
            // A destructor may call the library while its thread ends.
            drop(ERROR.try_with(|error| error.replace(c_text(&text))));
            code
        }
    }
}

pub(crate) fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

pub(crate) fn deadline(timeout_ms: c_int) -> Option<Instant> {
    u64::try_from(timeout_ms).ok().map(|it| Instant::now() + Duration::from_millis(it))
}

pub(crate) fn finish<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    wait_until(work, None).expect("there is no deadline")
}

fn null(name: &str) -> Failure {
    Failure::bad_argument(format!("`{name}` is null"))
}

/// Where a result goes.
pub(crate) unsafe fn out<'a, T>(pointer: *mut T, name: &str) -> Result<&'a mut MaybeUninit<T>> {
    // SAFETY: the caller's pointer is null or may be written.
    unsafe { pointer.cast::<MaybeUninit<T>>().as_mut() }.ok_or_else(|| null(name))
}

pub(crate) fn check_array<T>(pointer: *const T, count: usize, name: &str) -> Result<()> {
    match count {
        0 => Ok(()),
        _ if pointer.is_null() => Err(null(name)),
        _ if count > isize::MAX as usize / size_of::<T>() => {
            Err(Failure::bad_argument(format!("`{name}` cannot have {count} items")))
        }
        _ => Ok(()),
    }
}

/// An empty array may be null.
pub(crate) unsafe fn array<'a, T>(pointer: *const T, count: usize, name: &str) -> Result<&'a [T]> {
    check_array(pointer, count, name)?;
    // SAFETY: it is not null, and the caller vouches for `count` items.
    Ok(if count == 0 { &[] } else { unsafe { std::slice::from_raw_parts(pointer, count) } })
}

pub(crate) unsafe fn path<'a>(pointer: *const c_char, name: &str) -> Result<&'a Path> {
    check_array(pointer, 1, name)?;
    // SAFETY: it is not null, and the caller vouches for its NUL.
    Ok(Path::new(OsStr::from_bytes(unsafe { CStr::from_ptr(pointer) }.to_bytes())))
}

pub(crate) unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<&'a str> {
    // SAFETY: the same promise is passed on.
    let text = unsafe { path(pointer, name) }?.to_str();
    text.ok_or_else(|| Failure::bad_argument(format!("`{name}` is not UTF-8")))
}

/// For a `reserved` field, so that a later release can give it a meaning.
pub(crate) fn check_reserved(reserved: &[u64]) -> Result<()> {
    match reserved.iter().all(|it| *it == 0) {
        true => Ok(()),
        false => Err(Failure::bad_argument("the options' `reserved` is not zero")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn panic_becomes_a_code_and_text() {
        assert_eq!(call(|| std::panic::resume_unwind(Box::new("a\0b"))), Code::Internal);
        // SAFETY: this thread has made no call since.
        assert_eq!(unsafe { CStr::from_ptr(arma_error()) }, c"a bug in the Arma library: a\\0b");
    }
}
