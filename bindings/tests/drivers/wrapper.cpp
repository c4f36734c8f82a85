// Calls each part of arma.hpp, on the network whose client folder is its argument.
#undef NDEBUG
#include <arma.hpp>
#include <cassert>

template <class Call>
static arma::Error error_of(Call call) {
    try {
        call();
    } catch (const arma::Error &error) {
        return error;
    }
    return {ARMA_OK, "none"};
}

int main(int, char **arguments) {
    const std::string folder = arguments[1];
    assert(error_of([] { arma::Client("missing"); }).code() == ARMA_FILE);
    arma::Client first(folder);
    arma::Session moved = first.session("wrapper");
    const arma::Client client = std::move(first);
    arma::Session session = client.session("other");
    session = std::move(moved);
    assert(error_of([&] { moved.last(); }).code() == ARMA_CLOSED);

    const std::string large(1 << 20, '.');
    const arma::Error error = error_of([&] { session.send_all({{"a", 1, 5}, {large.data(), large.size(), 6}}); });
    assert(error.code() == ARMA_OVERSIZED && error.sent() == 1 && session.last() == 1);
    const arma::Completion done = client.poll().at(0);
    assert(done.tag == 5 && done.number == 1);
    assert(client.send("plain wrapper", 8) && client.poll().at(0).tag == 8 && client.poll(0).empty());

    const auto shown = arma::check_proof(client.prove(done.position), folder + "/network.toml");
    assert(arma::view(shown.transaction.payload) == "a" && arma::view(shown.transaction.session) == "wrapper");
    assert(client.status().party_count == 4 && client.list_sessions().count >= 1);

    arma::Reader reader = client.read();
    assert(reader.fd() != client.fd());
    std::vector<arma::Block> blocks;
    while (auto block = reader.next()) blocks.push_back(std::move(*block));
    assert(reader.finished() && !blocks.empty() && blocks.front().number == 1);
    session.end();
    assert(error_of([&] { session.send("late"); }).code() == ARMA_CLOSED);
}
