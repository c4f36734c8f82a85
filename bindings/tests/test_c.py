"""What only C and C++ have: raw pointers, the wrapper, and the installed files."""

import re
import socket
import subprocess

import pytest

from rig import DRIVERS, ROOT, SANITIZERS, WARNINGS, compile_c


@pytest.mark.parametrize("source", ["misuse.c", "wrapper.cpp"])
def test_program_finds_nothing_wrong(network, prefix, source):
    assert subprocess.run([compile_c(prefix, DRIVERS / source), network.client]).returncode == 0


def test_library_exports_what_the_header_declares(prefix):
    listed = subprocess.check_output(["nm", "-D", "--defined-only", prefix / "lib/libarma.so"])
    declared = re.findall(r"^\w.*\b(arma_\w+)\(", (prefix / "include/arma.h").read_text(), re.M)
    assert declared and sorted(re.findall(r" (arma_\w+)", listed.decode())) == sorted(declared)


@pytest.mark.parametrize("source", ["quickstart.c", "quickstart.cpp"])
def test_page_has_a_program_that_runs(network, prefix, source):
    path = ROOT / "examples" / source
    assert path.read_text() in (ROOT / "docs/c.md").read_text()
    printed = subprocess.check_output([compile_c(prefix, path)], cwd=network.folder.parent)
    assert b" is in block " in printed


def build_with_cmake(prefix, source, build):
    flags = " ".join(WARNINGS + SANITIZERS)
    settings = [f"-DCMAKE_PREFIX_PATH={prefix}", f"-DCMAKE_CXX_FLAGS={flags}"]
    subprocess.run(["cmake", "-S", source, "-B", build, *settings], check=True)
    subprocess.run(["cmake", "--build", build], check=True)


def test_static_library_links_through_cmake(network, prefix, tmp_path):
    (tmp_path / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.16)
        project(trader C)
        find_package(Arma 0.2 REQUIRED)
        add_executable(trader "{ROOT}/examples/quickstart.c")
        target_link_libraries(trader Arma::arma_static)
    """)
    build_with_cmake(prefix, tmp_path, tmp_path / "build")
    program = tmp_path / "build/trader"
    assert b"libarma" not in subprocess.check_output(["ldd", program])
    assert b" is in block " in subprocess.check_output([program], cwd=network.folder.parent)


def test_gateway_orders_its_traders_lines_until_it_is_fenced(network, prefix, tmp_path):
    build_with_cmake(prefix, ROOT / "examples/order_gateway", tmp_path)
    command = [tmp_path / "order_gateway", network.client, "gateway", "0"]
    orders = [f"gateway {serial}" for serial in range(1, 5001)]

    def trade(port, text):
        with socket.create_connection(("127.0.0.1", port)) as trader:
            trader.sendall(text.encode())
            trader.shutdown(socket.SHUT_WR)
            return trader.makefile().read().splitlines()

    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as gateway:
        try:
            port = int(gateway.stdout.readline().split()[-1])
            answers = trade(port, "\r\n\n".join([*orders, "gateway cut short"]))
            assert [int(answer.split()[1]) for answer in answers] == list(range(1, 5001))
            (tmp_path / "standby").write_text("gateway 5001\n")
            network.arma("submit", network.client, tmp_path / "standby", "--session", "gateway")
            assert trade(port, "gateway late\n") == []
            assert gateway.wait() == 1 and b"is fenced" in gateway.stderr.read()
        finally:
            gateway.kill()
    lines = network.arma("read", network.client).splitlines()
    assert [line for line in lines if line.startswith("gateway")][:5000] == orders
