#include <arma.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

static void fail(const char *text) { fprintf(stderr, "%s\n", text), exit(1); }
static void check(arma_code code) { if (code != ARMA_OK) fail(arma_error()); }

int main(void) {
    arma_client client;
    arma_session orders;
    check(arma_client_open("net/client", NULL, &client));
    check(arma_session_open(client, "orders", &orders));

    const arma_payload payloads[] = {{"buy 10", 6, 0}, {"sell 4", 6, 1}};
    check(arma_session_send(orders, payloads, 2, -1, NULL));
    for (size_t left = 2, count; left > 0; left -= count) {
        arma_completion done;
        check(arma_poll(client, &done, 1, -1, &count));
        if (done.code != ARMA_OK) fail(done.error);
        printf("number %" PRIu64 " is in block %" PRIu64 "\n", done.number, done.position.block);
    }
    check(arma_client_close(client));
}
