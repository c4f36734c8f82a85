//! Opens and closes clients.

use std::ffi::{c_char, c_int};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use arma_bindings::{Code, Connection, Result};
use arma_client::SubmitOptions;

use crate::boundary::{call, check_reserved, out, path};
use crate::completions::Completions;
use crate::reading::READERS;
use crate::sending::SESSIONS;
use crate::table::Table;

static CLIENTS: Table<Client> = Table::new("client");

pub(crate) struct Client {
    pub(crate) connection: Arc<Connection>,
    pub(crate) completions: Completions,
}

/// One key's client of one network, with one queue of completions.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ClientHandle {
    id: u64,
}

/// Zero means the default, in every field.
#[repr(C)]
pub struct Options {
    /// Another key file than the folder's client.key.
    key_file: *const c_char,
    /// How long payloads may wait while none makes progress: 30 s by default, and for good if negative.
    timeout_ms: i64,
    /// The memory for payloads that are not yet ordered: 24 MiB by default.
    memory_bytes: usize,
    reserved: [u64; 4],
}

impl ClientHandle {
    pub(crate) fn get(self) -> Result<Arc<Client>> {
        CLIENTS.get(self.id)
    }
}

/// Loads a client's folder, as `arma init` writes it. It connects only once there is something to do.
/// `options` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_client_open(
    folder: *const c_char,
    options: *const Options,
    client: *mut ClientHandle,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let (folder, options, client) =
            unsafe { (path(folder, "folder")?, options.as_ref(), out(client, "client")?) };
        let (mut submit, mut key) = (SubmitOptions::default(), None);
        if let Some(options) = options {
            check_reserved(&options.reserved)?;
            // SAFETY: the same rules.
            key = unsafe { path(options.key_file, "key_file") }.ok();
            if options.timeout_ms != 0 {
                let timeout = options.timeout_ms.try_into().map(Duration::from_millis);
                submit = submit.timeout(timeout.unwrap_or(Duration::MAX));
            }
            if options.memory_bytes != 0 {
                submit = submit.memory_bytes(options.memory_bytes);
            }
        }
        let connection = Connection::open(folder, key, submit)?;
        let id = CLIENTS.insert(Arc::new(Client { connection, completions: Completions::new()? }));
        client.write(ClientHandle { id });
        Ok(())
    })
}

/// Closes it with its sessions and readers, and abandons payloads that have had no completion.
/// Those may be ordered or not.
#[unsafe(no_mangle)]
pub extern "C" fn arma_client_close(client: ClientHandle) -> Code {
    call(|| {
        let client = CLIENTS.remove(client.id)?;
        SESSIONS.remove_if(|session| Arc::ptr_eq(&session.client, &client));
        READERS.remove_if(|reader| Arc::ptr_eq(&reader.client, &client));
        client.connection.close()?;
        client.completions.close()
    })
}

/// A descriptor for your event loop. When it is readable, call `arma_poll`, and then try again any
/// send that gave ARMA_AGAIN. Do not read or close it, and stop watching it before you close the client.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_client_fd(client: ClientHandle, fd: *mut c_int) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        unsafe { out(fd, "fd") }?.write(client.get()?.completions.ready.as_fd().as_raw_fd());
        Ok(())
    })
}
