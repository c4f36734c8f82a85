// The Arma client for C++17: the calls of arma.h, with destructors and exceptions.
// arma.h documents each call, and docs/c.md in the manual shows how to use them.
#ifndef ARMA_HPP
#define ARMA_HPP

#include <cstddef>
#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "arma.h"

namespace arma {

// A `timeout_ms` that waits for good.
inline constexpr int forever = -1;

class Error : public std::runtime_error {
public:
    Error(arma_code code, const char *text, std::size_t sent = 0)
        : std::runtime_error(text), code_(code), sent_(sent) {}

    arma_code code() const noexcept { return code_; }
    // For a send: how many payloads were sent before the one that failed.
    std::size_t sent() const noexcept { return sent_; }

private:
    arma_code code_;
    std::size_t sent_;
};

inline std::string_view view(arma_bytes bytes) {
    return {reinterpret_cast<const char *>(bytes.data), bytes.size};
}

// An arma_completion that owns its text.
struct Completion {
    std::uint64_t tag;
    std::uint64_t number;
    arma_position position;
    arma_code code;
    std::string error;

    // Throws unless the payload is ordered.
    void check() const {
        if (code != ARMA_OK) throw Error(code, error.c_str());
    }
};

namespace detail {

inline void check(arma_code code) {
    if (code != ARMA_OK) throw Error(code, arma_error());
}

template <class Handle, arma_code (*close)(Handle)>
class Owned {
public:
    explicit Owned(Handle handle) noexcept : handle_(handle) {}
    Owned(Owned &&other) noexcept : handle_(std::exchange(other.handle_, Handle{})) {}
    Owned &operator=(Owned other) noexcept {
        std::swap(handle_, other.handle_);
        return *this;
    }
    ~Owned() {
        if (handle_.id != 0) close(handle_);
    }

    // For the calls of arma.h.
    Handle handle() const noexcept { return handle_; }

private:
    Handle handle_;
};

template <class Handle, arma_code (*close)(Handle),
          arma_code (*send_to)(Handle, const arma_payload *, std::size_t, int, std::size_t *)>
class Outlet : public Owned<Handle, close> {
public:
    using Owned<Handle, close>::Owned;

    // Gives how many were sent, which is fewer only if memory stayed full for `timeout_ms`.
    std::size_t send_all(const std::vector<arma_payload> &payloads, int timeout_ms = forever) const {
        return send_each(payloads.data(), payloads.size(), timeout_ms);
    }

    // Gives false if memory stayed full for `timeout_ms`.
    bool send(std::string_view payload, std::uint64_t tag = 0, int timeout_ms = forever) const {
        const arma_payload one{payload.data(), payload.size(), tag};
        return send_each(&one, 1, timeout_ms) == 1;
    }

private:
    std::size_t send_each(const arma_payload *payloads, std::size_t count, int timeout_ms) const {
        std::size_t sent = 0;
        const arma_code code = send_to(this->handle(), payloads, count, timeout_ms, &sent);
        if (code != ARMA_OK && code != ARMA_AGAIN) throw Error(code, arma_error(), sent);
        return sent;
    }
};

}  // namespace detail

// One of arma.h's results, with the memory that it points to.
template <class Fields>
class Result : public Fields {
public:
    explicit Result(const Fields &fields) noexcept : Fields(fields), memory_(fields.memory) {}

private:
    detail::Owned<arma_memory, arma_release> memory_;
};

// A range of its transactions.
class Block : public Result<arma_block> {
public:
    using Result::Result;

    const arma_transaction *begin() const noexcept { return transactions; }
    const arma_transaction *end() const noexcept { return transactions + count; }
};

class Reader : public detail::Owned<arma_reader, arma_reader_close> {
public:
    using Owned::Owned;

    // Gives none at the end, or if none came in time. `finished` tells which.
    std::optional<Block> next(int timeout_ms = forever) {
        arma_block block;
        const arma_code code = arma_reader_next(handle(), timeout_ms, &block);
        finished_ = code != ARMA_OK && code != ARMA_AGAIN;
        if (code == ARMA_AGAIN || code == ARMA_END) return std::nullopt;
        detail::check(code);
        return Block(block);
    }

    bool finished() const noexcept { return finished_; }

    int fd() const {
        int descriptor = -1;
        detail::check(arma_reader_fd(handle(), &descriptor));
        return descriptor;
    }

private:
    bool finished_ = false;
};

class Session : public detail::Outlet<arma_session, arma_session_close, arma_session_send> {
public:
    using Outlet::Outlet;

    std::uint64_t last() const {
        std::uint64_t number = 0;
        detail::check(arma_session_last(handle(), &number));
        return number;
    }

    void end() { detail::check(arma_session_end(handle())); }
};

// Its own `send` is for plain transactions. Its destructor abandons what has had no completion.
class Client : public detail::Outlet<arma_client, arma_client_close, arma_send> {
public:
    explicit Client(const std::string &folder, const arma_options &options = {})
        : Outlet(open(folder, options)) {}

    Session session(const std::string &name) const {
        arma_session opened;
        detail::check(arma_session_open(handle(), name.c_str(), &opened));
        return Session(opened);
    }

    Reader read(const arma_read_options &options = {}) const {
        arma_reader opened;
        detail::check(arma_reader_open(handle(), &options, &opened));
        return Reader(opened);
    }

    // Waits up to `timeout_ms` for the first completion, and takes up to `most`.
    std::vector<Completion> poll(int timeout_ms = forever, std::size_t most = 256) const {
        std::vector<arma_completion> completions(most);
        std::size_t count = 0;
        detail::check(arma_poll(handle(), completions.data(), most, timeout_ms, &count));
        std::vector<Completion> owned;
        owned.reserve(count);
        for (std::size_t at = 0; at < count; at++) {
            const arma_completion &it = completions[at];
            owned.push_back({it.tag, it.number, it.position, it.code, it.error ? it.error : ""});
        }
        return owned;
    }

    int fd() const {
        int descriptor = -1;
        detail::check(arma_client_fd(handle(), &descriptor));
        return descriptor;
    }

    Result<arma_status> status(std::uint32_t timeout_ms = 2000) const {
        arma_status heard;
        detail::check(arma_get_status(handle(), timeout_ms, &heard));
        return Result<arma_status>(heard);
    }

    Result<arma_session_list> list_sessions(std::uint32_t timeout_ms = 10000) const {
        arma_session_list list;
        detail::check(arma_list_sessions(handle(), timeout_ms, &list));
        return Result<arma_session_list>(list);
    }

    std::string prove(arma_position position) const {
        arma_proof proof;
        detail::check(arma_prove(handle(), position, &proof));
        return Result<arma_proof>(proof).text;
    }

private:
    static arma_client open(const std::string &folder, const arma_options &options) {
        arma_client opened;
        detail::check(arma_client_open(folder.c_str(), &options, &opened));
        return opened;
    }
};

inline Result<arma_inclusion> check_proof(const std::string &proof, const std::string &network_toml) {
    arma_inclusion inclusion;
    detail::check(arma_check_proof(proof.c_str(), network_toml.c_str(), &inclusion));
    return Result<arma_inclusion>(inclusion);
}

}  // namespace arma

#endif  // ARMA_HPP
