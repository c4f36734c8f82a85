#include <arma.hpp>
#include <iostream>

int main() try {
    arma::Client client("net/client");
    arma::Session orders = client.session("orders");
    orders.send("buy 10");
    const arma::Completion done = client.poll().front();
    done.check();
    std::cout << "number " << done.number << " is in block " << done.position.block << '\n';

    arma::Reader reader = client.read();
    while (const auto block = reader.next()) {
        for (const arma_transaction &transaction : *block) {
            std::cout << block->number << ": " << arma::view(transaction.payload) << '\n';
        }
    }
} catch (const arma::Error &error) {
    std::cerr << error.what() << '\n';
    return 1;
}
