//! Makes and checks proofs of inclusion.

use std::ffi::c_char;

use arma_bindings::{Code, nanoseconds};
use arma_client::Proof;

use crate::boundary::{c_text, call, finish, out, path, text};
use crate::{ClientHandle, Memory, Position, TransactionView};

/// Shows that a transaction is at a position, to anyone who has the network's network.toml.
#[repr(C)]
pub struct ProofText {
    /// One line, as `arma prove` prints it.
    text: *const c_char,
    memory: Memory,
}

/// What a proof shows.
#[repr(C)]
pub struct Inclusion {
    /// Compare its payload with the one that you expect.
    transaction: TransactionView,
    /// As in its block.
    time_ns: i64,
    memory: Memory,
}

/// Proves the transaction at a position. It waits for the network. Release the proof's `memory`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_prove(
    client: ClientHandle,
    position: Position,
    proof: *mut ProofText,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let proof = unsafe { out(proof, "proof") }?;
        let made = finish(client.get()?.connection.ask(move |it| it.prove(position.into())))?;
        let text = c_text(&made.to_string()).into_bytes_with_nul();
        proof.write(ProofText { text: text.as_ptr().cast(), memory: Memory::keep(text, ()) });
        Ok(())
    })
}

/// Checks a proof against the genesis config in the file `network_toml`. It contacts nobody.
/// Release the inclusion's `memory`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_check_proof(
    proof: *const c_char,
    network_toml: *const c_char,
    inclusion: *mut Inclusion,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let (proof, network_toml, inclusion) = unsafe {
            (
                text(proof, "proof")?,
                path(network_toml, "network_toml")?,
                out(inclusion, "inclusion")?,
            )
        };
        let shown = Proof::parse(proof)?.check(network_toml)?;
        let in_session = shown.session.as_deref().zip(shown.number);
        inclusion.write(Inclusion {
            transaction: TransactionView::new(
                &shown.payload,
                shown.position,
                in_session,
                shown.signer,
            ),
            time_ns: shown.time.map_or(0, nanoseconds),
            memory: Memory::keep(shown.payload, shown.session),
        });
        Ok(())
    })
}
