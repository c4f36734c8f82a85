// Uses the C library wrongly, on the network whose client folder is its argument.
#define _POSIX_C_SOURCE 200809L
#undef NDEBUG
#include <arma.h>
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static arma_client client;
static arma_reader reader;

static void *poll_for_good(void *unused) {
    arma_completion done;
    size_t count;
    assert(arma_poll(client, &done, 1, -1, &count) == ARMA_CLOSED);
    return unused;
}

static void *read_for_good(void *unused) {
    arma_block block;
    assert(arma_reader_next(reader, -1, &block) == ARMA_CLOSED);
    return unused;
}

static arma_client lasting;
static arma_session last_words;

// The main thread's own values are gone by now.
static void send_at_exit(void) {
    const arma_payload payload = {"at exit", 7, 0};
    arma_completion done;
    size_t count;
    assert(arma_session_send(last_words, &payload, 1, -1, NULL) == ARMA_OK);
    assert(arma_poll(lasting, &done, 1, -1, &count) == ARMA_OK && done.code == ARMA_OK);
    assert(arma_session_end(last_words) == ARMA_OK && arma_client_close(lasting) == ARMA_OK);
}

int main(int count, char **arguments) {
    assert(count == 2 && arma_abi_version() == ARMA_ABI_VERSION && strlen(arma_library_version()) >= 5);
    assert(arma_client_open(arguments[1], NULL, &lasting) == ARMA_OK);
    assert(arma_session_open(lasting, "at exit", &last_words) == ARMA_OK);
    atexit(send_at_exit);
    const arma_options later = {.reserved = {0, 1}};
    assert(arma_client_open(arguments[1], &later, &client) == ARMA_BAD_ARGUMENT);
    assert(arma_client_open(NULL, NULL, &client) == ARMA_BAD_ARGUMENT && strstr(arma_error(), "`folder`"));
    assert(arma_client_open(arguments[1], NULL, NULL) == ARMA_BAD_ARGUMENT);
    assert(arma_client_close((arma_client){0}) == ARMA_CLOSED);
    assert(arma_client_open(arguments[1], NULL, &client) == ARMA_OK);

    arma_session session;
    size_t sent = 9;
    assert(arma_session_open(client, "\xff", &session) == ARMA_BAD_ARGUMENT);
    assert(arma_session_open(client, "misuse", &session) == ARMA_OK);
    assert(arma_session_close((arma_session){client.id}) == ARMA_CLOSED);
    assert(arma_session_send(session, NULL, 0, 0, &sent) == ARMA_OK && sent == 0);
    assert(arma_session_send(session, NULL, 1, 0, NULL) == ARMA_BAD_ARGUMENT);
    const arma_payload null[] = {{"a", 1, 0}, {NULL, 1, 0}}, empty[] = {{"a", 1, 7}, {NULL, 0, 0}, {"b", 1, 0}};
    assert(arma_session_send(session, null, 2, 0, &sent) == ARMA_BAD_ARGUMENT && sent == 0);
    assert(arma_session_send(session, empty, SIZE_MAX, 0, &sent) == ARMA_BAD_ARGUMENT);
    assert(arma_session_send(session, empty, 3, -1, &sent) == ARMA_REFUSED && sent == 1);

    arma_completion done[2];
    assert(arma_poll(client, done, 0, -1, &sent) == ARMA_BAD_ARGUMENT);
    assert(arma_poll(client, done, 2, -1, &sent) == ARMA_OK && sent == 1 && done[0].tag == 7 && !done[0].error);
    assert(arma_poll(client, done + 1, 1, 1, &sent) == ARMA_OK && sent == 0);

    const pid_t child = fork();
    if (child == 0) _exit(arma_session_send(session, empty, 1, -1, NULL) != ARMA_FORKED);
    int status;
    assert(waitpid(child, &status, 0) == child && status == 0);

    arma_block block;
    arma_read_options options = {.start = done[0].position.block, .since_ns = 1, .follow = true};
    assert(arma_reader_open(client, &options, &reader) == ARMA_BAD_ARGUMENT);
    options.since_ns = 0;
    assert(arma_reader_open(client, &options, &reader) == ARMA_OK);
    assert(arma_reader_next(reader, -1, &block) == ARMA_OK);
    options.start += 1000000;
    assert(arma_reader_open(client, &options, &reader) == ARMA_OK);
    assert(arma_reader_next(reader, 1, &(arma_block){0}) == ARMA_AGAIN);

    // Closing the client ends the waits of other threads, and leaves its blocks whole.
    pthread_t threads[2];
    assert(pthread_create(&threads[0], NULL, poll_for_good, NULL) == 0);
    assert(pthread_create(&threads[1], NULL, read_for_good, NULL) == 0);
    assert(arma_session_end(session) == ARMA_OK);
    assert(arma_client_close(client) == ARMA_OK);
    assert(pthread_join(threads[0], NULL) == 0 && pthread_join(threads[1], NULL) == 0);
    assert(arma_reader_close(reader) == ARMA_CLOSED && arma_client_close(client) == ARMA_CLOSED);
    assert(block.transactions[done[0].position.index].payload.data[0] == 'a');
    assert(arma_release(block.memory) == ARMA_OK);
    assert(arma_release(block.memory) == ARMA_CLOSED);
}
