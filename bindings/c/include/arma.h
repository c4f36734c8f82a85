// The C library of the Arma client. docs/c.md in the manual shows how to use it.
//
// - A call gives ARMA_OK or another code. `arma_error` then has the text.
// - Any thread may use or close any handle at any time. A closed handle gives ARMA_CLOSED, also
//   to a call that is waiting on it.
// - A pointer must be valid during the call, for as many items as its count says. Strings end with
//   a NUL, and all but paths are UTF-8. The library keeps none of the caller's pointers.
// - A `timeout_ms` of 0 does not wait, and a negative one waits for good.
// - The structs never change within one ARMA_ABI_VERSION. Set their unused fields to zero.

#ifndef ARMA_H
#define ARMA_H

// cbindgen generates this file. To change it, see bindings/c/tests/header.rs.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// It changes only if old programs can no longer use the library, and is the number in `libarma.so.1`.
#define ARMA_ABI_VERSION 1

// What came of a call. A code keeps its number for good, and later releases may add codes.
enum arma_code
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : uint32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
  // It worked.
  ARMA_OK = 0,
  // The call's own timeout passed first. Nothing is lost, so call again.
  ARMA_AGAIN = 1,
  // The reader has given its last block.
  ARMA_END = 2,
  // An argument is null, malformed or out of range.
  ARMA_BAD_ARGUMENT = 3,
  // The handle was closed, or never opened.
  ARMA_CLOSED = 4,
  // The handle belongs to the process that this one was forked from.
  ARMA_FORKED = 5,
  // A folder or file is missing or damaged.
  ARMA_FILE = 6,
  // The network does not list the client's key, or turns it away.
  ARMA_REJECTED = 7,
  // One payload is too large. It has no number, and the others go on.
  ARMA_OVERSIZED = 8,
  // One payload will never be ordered, for another reason. The others go on.
  ARMA_REFUSED = 9,
  // The network made no progress for the client's timeout. What was under way may yet be ordered.
  ARMA_TIMED_OUT = 10,
  // Another holder has opened the session since.
  ARMA_FENCED = 11,
  // A change of config has ended the session. Open it again to learn how far it got.
  ARMA_SESSION_ENDED = 12,
  // The network takes no sessions, or not yet.
  ARMA_NO_SESSIONS = 13,
  // The key has as many sessions as it may.
  ARMA_TOO_MANY_SESSIONS = 14,
  // No party could serve a block.
  ARMA_UNREADABLE = 15,
  // The ledger has a size limit, and has dropped the block.
  ARMA_GONE = 16,
  // The network was recovered from an earlier state, and has lost a block that was read.
  ARMA_DIVERGED = 17,
  // The ledger has no transaction at the position.
  ARMA_NOT_FOUND = 18,
  // The proof does not hold.
  ARMA_FALSE_PROOF = 19,
  // The operating system refused a socket or a thread.
  ARMA_RESOURCE = 20,
  // A bug in the library.
  ARMA_INTERNAL = 21,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum arma_code arma_code;
#else
typedef uint32_t arma_code;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// Zero means the default, in every field.
typedef struct arma_options {
  // Another key file than the folder's client.key.
  const char *key_file;
  // How long payloads may wait while none makes progress: 30 s by default, and for good if negative.
  int64_t timeout_ms;
  // The memory for payloads that are not yet ordered: 24 MiB by default.
  size_t memory_bytes;
  uint64_t reserved[4];
} arma_options;

// One key's client of one network, with one queue of completions.
typedef struct arma_client {
  uint64_t id;
} arma_client;

// A transaction's place in the ledger.
typedef struct arma_position {
  // From 1.
  uint64_t block;
  // Within the block, from 0.
  uint32_t index;
} arma_position;

// What became of one payload.
typedef struct arma_completion {
  // As it was sent.
  uint64_t tag;
  // Its number in its session, or 0 for a plain transaction.
  uint64_t number;
  // Where it is ordered. The block is 0 if that is not known, as for a repeat of a plain transaction.
  struct arma_position position;
  // ARMA_OK if it is ordered.
  arma_code code;
  // Null if it is ordered. Otherwise it says why not, and is valid until this thread's next `arma_poll`.
  const char *error;
} arma_completion;

// Owns all that a result points to, until `arma_release`. It outlives the client that it came from.
typedef struct arma_memory {
  uint64_t id;
} arma_memory;

// Shows that a transaction is at a position, to anyone who has the network's network.toml.
typedef struct arma_proof {
  // One line, as `arma prove` prints it.
  const char *text;
  struct arma_memory memory;
} arma_proof;

// Bytes in place, with no NUL after them.
typedef struct arma_bytes {
  const uint8_t *data;
  size_t size;
} arma_bytes;

// A transaction as the ledger has it.
typedef struct arma_transaction {
  struct arma_bytes payload;
  struct arma_position position;
  // The name of its session, or empty.
  struct arma_bytes session;
  // Its number in its session, or 0.
  uint64_t number;
  // Its client's Ed25519 key, or all zero on an unsigned network.
  uint8_t signer[32];
} arma_transaction;

// What a proof shows.
typedef struct arma_inclusion {
  // Compare its payload with the one that you expect.
  struct arma_transaction transaction;
  // As in its block.
  int64_t time_ns;
  struct arma_memory memory;
} arma_inclusion;

// With all fields zero, a read goes from the first block to the newest. Set at most one of the first three.
typedef struct arma_read_options {
  // Start at this block.
  uint64_t start;
  // Start after the block that had this bookmark. The read fails if a disaster has taken that block.
  const char *after;
  // Start at the first block of this time or later, in nanoseconds since the Unix epoch.
  int64_t since_ns;
  // Take only the transactions of these shards.
  const uint16_t *shards;
  size_t shard_count;
  // Start with this party, and leave it if it fails, lies or stalls.
  uint16_t prefer;
  // Go on with new blocks, and wait out times when no party is up.
  bool follow;
  // If the first block is gone, start at the oldest that is kept.
  bool or_oldest;
  uint64_t reserved[4];
} arma_read_options;

// The ledger's blocks in order, each verified.
typedef struct arma_reader {
  uint64_t id;
} arma_reader;

// A verified block, which may have no transactions.
typedef struct arma_block {
  uint64_t number;
  // Its agreed time in nanoseconds since the Unix epoch, or 0 for a block of release 0.1.0.
  int64_t time_ns;
  const struct arma_transaction *transactions;
  size_t count;
  // Store it with your state, to resume after this block.
  const char *bookmark;
  struct arma_memory memory;
} arma_block;

// A named flow of payloads. They are numbered from 1, and the ledger has them in that order, each once.
typedef struct arma_session {
  uint64_t id;
} arma_session;

// One transaction to send. Its bytes are copied.
typedef struct arma_payload {
  const void *data;
  size_t size;
  // Yours to choose. Its completion has it too.
  uint64_t tag;
} arma_payload;

// One party's own word on how far it has come.
typedef struct arma_party {
  uint16_t id;
  // Whether its consenter is up and may vote.
  bool voting;
  // The oldest block that it keeps, and its newest.
  uint64_t first_block;
  uint64_t block;
  // How many transactions were ordered up to that block.
  uint64_t transactions;
  // Null if it answered. Otherwise it says why not, and the figures are 0.
  const char *error;
} arma_party;

// What the parties say of themselves.
typedef struct arma_status {
  // The number of the newest config, 0 from genesis.
  uint64_t config;
  size_t faults_tolerated;
  const struct arma_party *parties;
  size_t party_count;
  // Each shard's term. There are none if no party answered.
  const uint64_t *terms;
  size_t term_count;
  struct arma_memory memory;
} arma_status;

// One of a key's open sessions.
typedef struct arma_session_info {
  const char *name;
  uint16_t shard;
  // A number up to which it is ordered. It may lag a moment; opening gives the exact one.
  uint64_t last;
} arma_session_info;

// A key's open sessions, by name.
typedef struct arma_session_list {
  const struct arma_session_info *sessions;
  size_t count;
  struct arma_memory memory;
} arma_session_list;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The release of the library, such as "0.2.0".
const char *arma_library_version(void);

// The ARMA_ABI_VERSION of the library.
uint32_t arma_abi_version(void);

// Why this thread's last call that did not give ARMA_OK failed. It is valid until the next such call.
const char *arma_error(void);

// Loads a client's folder, as `arma init` writes it. It connects only once there is something to do.
// `options` may be null.
arma_code arma_client_open(const char *folder,
                           const struct arma_options *options,
                           struct arma_client *client);

// Closes it with its sessions and readers, and abandons payloads that have had no completion.
// Those may be ordered or not.
arma_code arma_client_close(struct arma_client client);

// A descriptor for your event loop. When it is readable, call `arma_poll`, and then try again any
// send that gave ARMA_AGAIN. Do not read or close it, and stop watching it before you close the client.
arma_code arma_client_fd(struct arma_client client,
                         int *fd);

// Takes up to `capacity` completions, and waits up to `timeout_ms` for the first. `count` is 0 if none came.
// Every payload that was sent gets exactly one, and those of a session come in the order of their sends.
arma_code arma_poll(struct arma_client client,
                    struct arma_completion *completions,
                    size_t capacity,
                    int timeout_ms,
                    size_t *count);

// Frees a result.
arma_code arma_release(struct arma_memory memory);

// Proves the transaction at a position. It waits for the network. Release the proof's `memory`.
arma_code arma_prove(struct arma_client client,
                     struct arma_position position,
                     struct arma_proof *proof);

// Checks a proof against the genesis config in the file `network_toml`. It contacts nobody.
// Release the inclusion's `memory`.
arma_code arma_check_proof(const char *proof,
                           const char *network_toml,
                           struct arma_inclusion *inclusion);

// Starts a read, on a thread of the library's. With `since_ns` it first waits to find the block. `options` may be null.
arma_code arma_reader_open(struct arma_client client,
                           const struct arma_read_options *options,
                           struct arma_reader *reader);

// Gives the next block, whose `memory` you must release. It gives ARMA_AGAIN if none came within `timeout_ms`, and
// ARMA_END after the last block or a failure. One thread at a time may wait here.
arma_code arma_reader_next(struct arma_reader reader,
                           int timeout_ms,
                           struct arma_block *block);

// A descriptor for your event loop. When it is readable, call `arma_reader_next` until that gives ARMA_AGAIN.
// Do not read or close it, and stop watching it before you close the reader.
arma_code arma_reader_fd(struct arma_reader reader,
                         int *fd);

// Blocks that it gave stay valid.
arma_code arma_reader_close(struct arma_reader reader);

// Opens the session of this name, or makes it. That fences its earlier holder. It waits for the network.
arma_code arma_session_open(struct arma_client client,
                            const char *name,
                            struct arma_session *session);

// The number of its last payload, or 0. Right after opening, the ledger has exactly those up to it.
arma_code arma_session_last(struct arma_session session, uint64_t *last);

// Gives the payloads the next numbers, and sends them. It waits only while the client's memory is full.
//
// It stops at the first that fails, or gives ARMA_AGAIN after `timeout_ms`. `sent` says how many were sent
// before that, and may be null. After ARMA_AGAIN, ARMA_OVERSIZED or ARMA_REFUSED the session goes on. After any
// other failure, also of a completion, open it again to learn how far it got.
arma_code arma_session_send(struct arma_session session,
                            const struct arma_payload *payloads,
                            size_t count,
                            int timeout_ms,
                            size_t *sent);

// Closes the handle. What was sent goes on, and the session can be opened again.
arma_code arma_session_close(struct arma_session session);

// Closes the handle, waits until all that was sent is ordered, and then ends the session in the network.
// That frees its place there, and a later session of this name starts at 1 again.
arma_code arma_session_end(struct arma_session session);

// Sends plain transactions, with the arguments of `arma_session_send`. They may be ordered in any order, and
// one key's equal payloads are one transaction. If the folder's config does not list the key, it first waits to ask the network.
arma_code arma_send(struct arma_client client,
                    const struct arma_payload *payloads,
                    size_t count,
                    int timeout_ms,
                    size_t *sent);

// Asks all parties, and waits at most `timeout_ms` for those that keep silent. Release the status's `memory`.
arma_code arma_get_status(struct arma_client client,
                          uint32_t timeout_ms,
                          struct arma_status *status);

// Lists the key's sessions, and waits at most `timeout_ms`. It fences nobody. Release the list's `memory`.
arma_code arma_list_sessions(struct arma_client client,
                             uint32_t timeout_ms,
                             struct arma_session_list *list);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* ARMA_H */
