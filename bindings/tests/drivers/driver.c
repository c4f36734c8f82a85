// The scenarios' driver for C. `driver.py` beside it describes the commands.
// It waits as an event loop does, on the library's descriptors. SIGPIPE keeps its default.
#define _POSIX_C_SOURCE 200809L
#include <arma.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define TRY(call)                                 \
    do {                                          \
        const arma_code tried = (call);           \
        if (tried != ARMA_OK) return tried;       \
    } while (0)

enum { BATCH = 256, MOST_UNDER_WAY = 1 << 20 };

static arma_client client;
static arma_session session;
static FILE *out;
// By tag, which counts the payloads since the last `wait`.
static arma_completion outcomes[MOST_UNDER_WAY];
static size_t sent_count, completed_count;
static arma_code failure;
static char failure_text[1024];

static uint64_t number(const char *word) { return strtoull(word, NULL, 10); }

static void await_readable(int fd) {
    struct pollfd watched = {fd, POLLIN, 0};
    while (poll(&watched, 1, -1) < 1) continue;
}

static arma_code take_completions(void) {
    arma_completion batch[BATCH];
    size_t count;
    int fd;
    TRY(arma_client_fd(client, &fd));
    await_readable(fd);
    TRY(arma_poll(client, batch, BATCH, 0, &count));
    for (size_t at = 0; at < count; at++) {
        outcomes[batch[at].tag] = batch[at];
        if (batch[at].code != ARMA_OK && failure == ARMA_OK) {
            failure = batch[at].code;
            snprintf(failure_text, sizeof failure_text, "%s", batch[at].error);
        }
    }
    completed_count += count;
    return ARMA_OK;
}

static arma_code send_batch(bool is_plain, const arma_payload *payloads, size_t count) {
    for (size_t sent;; payloads += sent, count -= sent) {
        const arma_code code = is_plain ? arma_send(client, payloads, count, 0, &sent)
                                        : arma_session_send(session, payloads, count, 0, &sent);
        sent_count += sent;
        if (code != ARMA_AGAIN) return code;
        TRY(take_completions());
    }
}

static arma_code send_serials(bool is_plain, char **words) {
    const size_t count = number(words[3]), size = number(words[4]), stride = size + 64;
    char *bytes = malloc(count * stride);
    arma_payload *payloads = malloc(count * sizeof *payloads);
    for (size_t at = 0; at < count; at++) {
        char *payload = bytes + at * stride;
        size_t length = (size_t)snprintf(payload, 64, "%s%" PRIu64, words[1], number(words[2]) + at);
        while (length < size) payload[length++] = '.';
        payloads[at] = (arma_payload){payload, length, sent_count + at};
    }
    const arma_code code = send_batch(is_plain, payloads, count);
    free(payloads);
    free(bytes);
    return code;
}

static arma_code wait_for_all(bool prints) {
    while (completed_count < sent_count) TRY(take_completions());
    for (size_t at = 0; prints && at < sent_count; at++) {
        const arma_completion *it = &outcomes[at];
        fprintf(out, "\t%" PRIu64 ",%" PRIu64 ",%" PRIu32, it->number, it->position.block, it->position.index);
    }
    sent_count = completed_count = 0;
    const arma_code code = failure;
    failure = ARMA_OK;
    return code;
}

static void print_row(const arma_transaction *it, int64_t time_ns) {
    fprintf(out, "\t%" PRIu64 ",%" PRIu32 ",%" PRId64 ",%.*s,%" PRIu64 ",", it->position.block,
            it->position.index, time_ns, (int)it->session.size, (const char *)it->session.data, it->number);
    for (size_t at = 0; at < sizeof it->signer; at++) fprintf(out, "%02x", it->signer[at]);
    size_t size = it->payload.size;
    while (size > 0 && it->payload.data[size - 1] == '.') size--;
    fprintf(out, ",%.*s", (int)size, (const char *)it->payload.data);
}

static arma_code read_rows(char **words) {
    const size_t wanted = number(words[3]);
    arma_read_options options = {.follow = wanted > 0};
    if (strcmp(words[1], "start") == 0) options.start = number(words[2]);
    if (strcmp(words[1], "after") == 0) options.after = words[2];
    if (strcmp(words[1], "since") == 0) options.since_ns = (int64_t)number(words[2]);
    arma_reader reader;
    int fd;
    TRY(arma_reader_open(client, &options, &reader));
    TRY(arma_reader_fd(reader, &fd));
    for (size_t rows = 0; wanted == 0 || rows < wanted;) {
        arma_block block;
        await_readable(fd);
        const arma_code code = arma_reader_next(reader, 0, &block);
        if (code == ARMA_AGAIN) continue;
        if (code == ARMA_END) break;
        TRY(code);
        for (size_t at = 0; at < block.count; at++, rows++) {
            print_row(&block.transactions[at], block.time_ns);
            fprintf(out, ",%s", block.bookmark);
        }
        TRY(arma_release(block.memory));
    }
    return arma_reader_close(reader);
}

static arma_code print_status(void) {
    arma_status status;
    TRY(arma_get_status(client, 10000, &status));
    fprintf(out, "\t%" PRIu64 ",%zu,%zu", status.config, status.faults_tolerated, status.term_count);
    for (const arma_party *it = status.parties; it < status.parties + status.party_count; it++) {
        if (it->error && strlen(it->error) > 0) fprintf(out, "\t%d,down", it->id);
        else fprintf(out, "\t%d,%" PRIu64, it->id, it->transactions);
    }
    return arma_release(status.memory);
}

static arma_code load(size_t count, size_t size) {
    static char bytes[4096];
    arma_payload payloads[BATCH];
    memset(bytes, '.', sizeof bytes);
    for (size_t at = 0; at < BATCH; at++) payloads[at] = (arma_payload){bytes, size, at};
    while (sent_count < count) TRY(send_batch(false, payloads, count < BATCH ? count : BATCH));
    return wait_for_all(false);
}

static int64_t now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

static arma_code run(char **words) {
    const char *command = words[0];
    if (strcmp(command, "open") == 0) {
        const arma_options options = {.timeout_ms = (int64_t)number(words[2]), .memory_bytes = number(words[3])};
        return arma_client_open(words[1], &options, &client);
    }
    if (strcmp(command, "session") == 0) {
        uint64_t last;
        TRY(arma_session_open(client, words[1], &session));
        TRY(arma_session_last(session, &last));
        fprintf(out, "\t%" PRIu64, last);
        return ARMA_OK;
    }
    if (strcmp(command, "sessions") == 0) {
        arma_session_list list;
        TRY(arma_list_sessions(client, 30000, &list));
        for (size_t at = 0; at < list.count; at++) {
            fprintf(out, "\t%s,%" PRIu64, list.sessions[at].name, list.sessions[at].last);
        }
        return arma_release(list.memory);
    }
    if (strcmp(command, "prove") == 0) {
        arma_proof proof;
        TRY(arma_prove(client, (arma_position){number(words[1]), (uint32_t)number(words[2])}, &proof));
        fprintf(out, "\t%s", proof.text);
        return arma_release(proof.memory);
    }
    if (strcmp(command, "check") == 0) {
        arma_inclusion inclusion;
        TRY(arma_check_proof(words[2], words[1], &inclusion));
        print_row(&inclusion.transaction, inclusion.time_ns);
        return arma_release(inclusion.memory);
    }
    if (strcmp(command, "ping") == 0) {
        const int64_t began = now_ns();
        TRY(load(1, number(words[1])));
        fprintf(out, "\t%" PRId64, now_ns() - began);
        return ARMA_OK;
    }
    if (strcmp(command, "close") == 0) return arma_client_close(client);
    if (strcmp(command, "leave") == 0) return arma_session_close(session);
    if (strcmp(command, "end") == 0) return arma_session_end(session);
    if (strcmp(command, "send") == 0) return send_serials(false, words);
    if (strcmp(command, "plain") == 0) return send_serials(true, words);
    if (strcmp(command, "wait") == 0) return wait_for_all(true);
    if (strcmp(command, "read") == 0) return read_rows(words);
    if (strcmp(command, "status") == 0) return print_status();
    if (strcmp(command, "load") == 0) return load(number(words[1]), number(words[2]));
    abort();
}

static const char *name_of(arma_code code) {
    switch (code) {
    case ARMA_OK: return "Ok";
    case ARMA_BAD_ARGUMENT: return "BadArgument";
    case ARMA_CLOSED: return "Closed";
    case ARMA_FILE: return "File";
    case ARMA_OVERSIZED: return "Oversized";
    case ARMA_TIMED_OUT: return "TimedOut";
    case ARMA_FENCED: return "Fenced";
    case ARMA_NOT_FOUND: return "NotFound";
    case ARMA_FALSE_PROOF: return "FalseProof";
    default: return "Other";
    }
}

int main(void) {
    char *line = NULL, *results = NULL;
    for (size_t room = 0, size; getline(&line, &room, stdin) > 0; free(results)) {
        char *words[8] = {strtok(line, "\t\n")};
        for (size_t at = 1; at < 8; at++) words[at] = strtok(NULL, "\t\n");
        out = open_memstream(&results, &size);
        const arma_code code = run(words);
        fclose(out);
        if (code == ARMA_OK) printf("Ok%s\n", results);
        else printf("%s\t%s\n", name_of(code), strcmp(words[0], "wait") == 0 ? failure_text : arma_error());
        fflush(stdout);
    }
    free(line);
    arma_client_close(client);
}
