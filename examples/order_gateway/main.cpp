// An order gateway: traders connect over TCP and write one order a line. All orders go into one
// session, so none overtakes an earlier one. Each gets a line back once it is ordered.
//
// One thread serves the traders and Arma's completions from one poll loop. To fail over, start
// another gateway with the same session: this one is then fenced, and ends.
#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <arma.hpp>
#include <cerrno>
#include <charconv>
#include <iostream>
#include <map>
#include <system_error>

namespace {

// A trader's buffers hold about this much. Then it is not read, and TCP holds it back.
constexpr std::size_t buffer_bytes = 64 * 1024;
constexpr std::size_t longest_order_bytes = 1024;
// Below the usual limit of open files.
constexpr std::size_t most_traders = 1000;

struct Trader {
    int socket = -1;
    std::string input, output;
    std::size_t under_way = 0;
    bool has_ended = false;

    bool has_order() const { return input.find('\n') != std::string::npos; }
    bool is_done() const { return has_ended && !has_order() && under_way == 0 && output.empty(); }

    short events() const {
        const bool has_room = input.size() < buffer_bytes && output.size() < buffer_bytes;
        return static_cast<short>((has_room && !has_ended ? POLLIN : 0) | (output.empty() ? 0 : POLLOUT));
    }

    // Gives false if the connection is broken.
    bool transfer(short ready) {
        if (ready & (POLLERR | POLLHUP)) return false;
        if (ready & POLLIN) {
            char bytes[16 * 1024];
            const ssize_t count = recv(socket, bytes, sizeof bytes, 0);
            if (count > 0) input.append(bytes, static_cast<std::size_t>(count));
            // An unfinished last line is dropped, as it may be the start of another order.
            has_ended = count == 0;
        }
        if (ready & POLLOUT) {
            const ssize_t count = ::send(socket, output.data(), output.size(), MSG_NOSIGNAL);
            if (count > 0) output.erase(0, static_cast<std::size_t>(count));
        }
        return true;
    }

    // Sends whole lines as one batch, for as long as Arma has room. Gives false at one that is too long.
    bool forward(const arma::Session &session, std::uint64_t id) {
        std::vector<arma_payload> orders;
        std::size_t start = 0, end;
        while ((end = input.find('\n', start)) != std::string::npos && end - start <= longest_order_bytes) {
            std::string_view line(input.data() + start, end - start);
            if (!line.empty() && line.back() == '\r') line.remove_suffix(1);
            if (!line.empty()) orders.push_back({line.data(), line.size(), id});
            start = end + 1;
        }
        const bool is_well_formed = end == std::string::npos && input.size() - start <= longest_order_bytes;
        const std::size_t sent = orders.empty() ? 0 : session.send_all(orders, 0);
        under_way += sent;
        if (sent < orders.size()) {
            start = static_cast<std::size_t>(static_cast<const char *>(orders[sent].data) - input.data());
        }
        input.erase(0, start);
        return is_well_formed;
    }
};

int listen_on(std::uint16_t port) {
    sockaddr_in address{};
    address.sin_family = AF_INET;
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    address.sin_port = htons(port);
    auto *name = reinterpret_cast<sockaddr *>(&address);
    socklen_t size = sizeof address;
    const int listener = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), on = 1;
    if (listener < 0 || setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        bind(listener, name, size) != 0 || listen(listener, SOMAXCONN) != 0 ||
        getsockname(listener, name, &size) != 0) {
        throw std::system_error(errno, std::generic_category(), "cannot listen");
    }
    std::cout << "listening on port " << ntohs(address.sin_port) << std::endl;
    return listener;
}

[[noreturn]] void serve(const arma::Client &client, const arma::Session &session, int listener) {
    std::map<std::uint64_t, Trader> traders;
    for (std::uint64_t next_id = 0, ordered = session.last();;) {
        std::vector<pollfd> watched{{client.fd(), POLLIN, 0}, {traders.size() < most_traders ? listener : -1, POLLIN, 0}};
        for (const auto &[id, trader] : traders) watched.push_back({trader.socket, trader.events(), 0});
        if (poll(watched.data(), watched.size(), -1) < 0) continue;

        for (const arma::Completion &done : client.poll(0, std::max<std::size_t>(1, session.last() - ordered))) {
            done.check();
            ordered = done.number;
            const auto trader = traders.find(done.tag);
            if (trader == traders.end()) continue;
            trader->second.under_way--;
            trader->second.output += "order " + std::to_string(done.number) + " is in block " +
                                     std::to_string(done.position.block) + '\n';
        }
        auto ready = watched.begin() + 2;
        for (auto at = traders.begin(); at != traders.end(); ++ready) {
            auto &[id, trader] = *at;
            if (trader.transfer(ready->revents) && trader.forward(session, id) && !trader.is_done()) {
                ++at;
            } else {
                close(trader.socket);
                at = traders.erase(at);
            }
        }
        if (watched[1].revents & POLLIN) {
            const int socket = accept4(listener, nullptr, nullptr, SOCK_NONBLOCK);
            if (socket >= 0) traders[next_id++].socket = socket;
        }
    }
}

}  // namespace

int main(int count, char **arguments) try {
    std::uint16_t port = 0;
    const std::string_view digits = count == 4 ? arguments[3] : "";
    const auto parsed = std::from_chars(digits.data(), digits.data() + digits.size(), port);
    if (parsed.ec != std::errc() || parsed.ptr != digits.data() + digits.size()) {
        std::cerr << "usage: order_gateway CLIENT_FOLDER SESSION PORT\n";
        return 2;
    }
    arma_options options{};
    options.timeout_ms = arma::forever;
    const arma::Client client(arguments[1], options);
    const int listener = listen_on(port);
    const arma::Session session = client.session(arguments[2]);
    std::cout << "the ledger has " << session.last() << " orders" << std::endl;
    serve(client, session, listener);
} catch (const std::exception &error) {
    std::cerr << error.what() << '\n';
    return 1;
}
