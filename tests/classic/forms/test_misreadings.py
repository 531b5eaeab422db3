"""Source code that a careless reading takes for another program. Each gives the compiler's value, or is refused."""

import re
import shutil
import subprocess

import pytest

from bpfdbg.classic.forms.reading import read_program
from bpfdbg.errors import BpfdbgError


def c(before, k):
    headers = "#include <stddef.h>\n#include <stdint.h>\n#include <linux/filter.h>"
    return f"{headers}\n{before}\nstruct sock_filter f[] = {{ BPF_STMT(BPF_RET, {k}) }};\n"


def rust(before, k):
    return f"{before}\nconst F: [sock_filter; 1] = [sock_filter {{ code: 6, jt: 0, jf: 0, k: {k} }}];\n"


def go(before, k):
    return f"package main\n{before}\nvar f = []unix.SockFilter{{{{Code: 6, K: {k}}}}}\n"


def python(before, k):
    return f"import socket\n{before}\nf = [(6, 0, 0, {k})]\n"


BODY = "{ uint8_t a; uint32_t b; }"
WIRE = "#define WIRE __attribute__((packed))\n"
C_VALUES = [
    (c(f"{WIRE}struct p {BODY} WIRE;", "sizeof(struct p)"), 5),
    (c(f"{WIRE}struct WIRE p {BODY};", "sizeof(struct p)"), 5),
    (c(f"{WIRE}struct WIRE udphdr {BODY};", "sizeof(struct udphdr)"), 5),
    (c(f"{WIRE}struct p {BODY} WIRE one, two;", "sizeof(struct p)"), 5),
    (c(f"{WIRE}typedef struct {BODY} WIRE p_t;", "offsetof(p_t, b)"), 1),
    (c(f"{WIRE}typedef struct WIRE {BODY} P;", "offsetof(P, b)"), 1),
    (c(f"#define wire() __attribute__((__packed__))\nstruct p {BODY}\nwire();", "sizeof(struct p)"), 5),
    (c(f"#define WIRE\nstruct p {BODY} WIRE;", "sizeof(struct p)"), 8),
    (c(f"typedef struct {BODY} packed_t;", "sizeof(packed_t)"), 8),
    (c(f"static struct p {BODY} unpacked;", "sizeof(struct p)"), 8),
    (c("struct p { char a; int :4; };", "sizeof(struct p)"), 2),
    (c("struct p { char a; int :0; char b; } __attribute__((packed));", "offsetof(struct p, b)"), 4),
    (c("enum { CODE = 2 };\nstruct p { char a[4]; };", "offsetof(struct p, a[CODE])"), 2),
    (c("typedef unsigned short uint;", "sizeof(uint)"), 2),
    (c("enum{ETH_HLEN = 18};", "ETH_HLEN"), 18),
    (c("#if 1 << 31 > 0\n#define K 1\n#else\n#define K 2\n#endif", "K"), 1),
    (c("", r"'\xff'"), 0xFFFFFFFF),
    (c("enum { port = 7 };\nstruct s { int port; };\nint g(int port);\nint h(int port) { return port; }", "port"), 7),
    (c(f"struct __attribute__((packed, aligned(2))) udphdr {BODY};", "sizeof(struct udphdr)"), 6),
    (c(f"#  pragma  pack(1)\nstruct p {BODY};", "sizeof(struct p)"), 5),
    (c(f"#pragma pack(push, 2)\nstruct p {BODY};\n#pragma pack(pop)", "sizeof(struct p)"), 6),
    (c(f"#pragma pack(push, 1)\n#pragma pack(pop)\nstruct p {BODY};", "sizeof(struct p)"), 8),
    (
        c(
            "struct p { char a; int b __attribute__((packed)); char c __attribute__((aligned(8))); };",
            "sizeof(struct p)",
        ),
        16,
    ),
    (c("enum e { A };\nstruct p { char a; enum e b; struct p *next; int (*call)(int); };", "sizeof(struct p)"), 24),
    (c("typedef uint8_t mac[6];\nstruct p { mac a, b; };", "offsetof(struct p, b[1])"), 7),
    (c(f"struct p {BODY};\nstruct p icmp;", "sizeof(icmp) + sizeof icmp.a"), 9),
    (c(f"struct p {BODY};\nstruct p *one;", "sizeof(*one) + sizeof(one->b) + sizeof(one)"), 20),
    (c(f"struct p {BODY};", "(size_t)(&((struct p *)0)->b) + 1"), 5),
    (c('#define K 1\n#pragma push_macro("K")\n#undef K\n#define K 2\n#pragma pop_macro("K")', "K"), 1),
    (c("static const int A = 1, ETH_HLEN = 18;", "ETH_HLEN"), 18),
    (c("struct p { int a; char b[2]; };", "(size_t)((struct p *)0)->b"), 4),
    (c("static const _Bool ON = 4;", "ON + (_Bool)256"), 2),
    (c("typedef uint8_t small;\nstatic const small K = 0x1ff;", "K"), 0xFF),
]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *C_VALUES,
        (rust("", "010 + 0_9"), 19),
        (rust("struct Port(pub u16);\nconst P: Port = Port(0x100 + 4);", "P.0 as u32"), 260),
        (rust("const T: u16 = 0x0806;", "(T << 8) as u32"), 0x600),
        (rust("const T: u8 = 1;", "!(T | 2) as u32"), 0xFC),
        (rust("/* /* old */\nconst ETH_P_IP: u32 = 1; */", "ETH_P_IP"), 0x800),
        (rust("mod wire { pub const AT: u32 = 3; }", "wire::AT"), 3),
        (rust("type Kind = u16;\nconst T: Kind = 0x0806;", "(T << 8) as u32"), 0x600),
        ("[SockFilter{code:6,jt:0,jf:0,k:010}]", 10),
        (go("func g() {\n\tconst (\n\t\tport = 7\n\t)", "port") + "}", 7),
        (go("", "uint32(^uint(0) >> 1)"), 0xFFFFFFFF),
        ("vec![bpf_stmt(6, 010)]", 10),
        (go("const mask uint16 = 0xff", "uint32(^mask)"), 0xFF00),
        (go("const ETH_P_IP = unix.ETH_P_IP + 1", "ETH_P_IP"), 0x801),
        (go("const port = 7\nfunc other(port int) {\n\tprint(port)\n}", "uint32(port)"), 7),
        (python("A = 0xC0A80001", "A << 8 >> 16"), 0xC0A800),
        (python("'''\nETH_HLEN = 18\n'''", "ETH_HLEN"), 14),
        (python("port = 7\ndef other(port):\n    port += 1", "port"), 7),
        (python("IPPROTO_UDP = 1", "socket.IPPROTO_UDP"), 17),
        (c(f"struct [[gnu::packed]] p {BODY};", "sizeof(p)"), 5),
        (c("enum class E : int { OTHER, ETH_HLEN };", "(int)E::ETH_HLEN + ETH_HLEN"), 15),
        (c("namespace a { constexpr int K = 1; }\nnamespace b { constexpr int K{2}; }", "a::K * 10 + b::K"), 12),
        (c("static const uint8_t mac[] = { 1, 0x80, 0xc2 };", "mac[1] << 8 | mac[2]"), 0x80C2),
        (c("const int at = 1;\nvoid g() {\n{ const int at = 2; }\nint size = at + 4;", "size") + "}", 5),
        (rust("static ETH_HLEN: u32 = 18;", "ETH_HLEN"), 18),
        (rust("const P: u16 = 0x0102;", "P.to_be() as u32"), 0x0201),
        (rust("enum Kind { A = 4, B }", "Kind::B as u32"), 5),
        (go("const (\n\tfirst = 1 << iota\n\t_\n\tETH_HLEN\n)", "ETH_HLEN"), 4),
        (go("type Kind uint8\nconst k Kind = 1", "uint32(^k)"), 0xFE),
        (python("", "3 * 2**4 - 7 // 2"), 45),
        (python("PORT = 53 \\\n + 1", "PORT"), 54),
        (python("AT = 1\nclass A:\n    AT = 2\nclass B:\n    AT = 3", "AT * 100 + A.AT * 10 + B.AT.value"), 123),
    ],
)
def test_values_are_the_compilers(text, value):
    assert read_program(text, defines={"__x86_64__": "1"}).instructions[0].k == value


@pytest.mark.skipif(not shutil.which("clang"), reason="clang is not installed")
@pytest.mark.parametrize(("text", "value"), C_VALUES)
def test_the_expected_values_are_clangs(text, value):
    code = re.sub(r"#include .*", "", text).replace("struct sock_filter f[]", "unsigned f[]")
    prelude = "#include <stddef.h>\n#include <stdint.h>\n#define BPF_STMT(code, k) k\n"
    command = ["clang", "-target", "x86_64-linux-gnu", "-ffreestanding", "-S", "-emit-llvm", "-xc", "-", "-o-"]
    assembly = subprocess.run(command, input=prelude + code, text=True, capture_output=True, check=True).stdout
    assert int(re.search(r"@f = .*\[i32 (-?\d+)\]", assembly)[1]) % (1 << 32) == value


@pytest.mark.parametrize(
    ("text", "mention"),
    [
        (c(f"struct p {BODY} WIRE;", "sizeof(struct p)"), "may change the struct's layout"),
        (c(f"typedef struct {BODY} WIRE p_t;", "sizeof(p_t)"), "may change the struct's layout"),
        (c(f"typedef struct {BODY} p_t __attribute__((aligned(16)));", "sizeof(p_t)"), "end of the declaration"),
        (c(f"struct p {BODY} __aligned(16);", "sizeof(struct p)"), "may change the struct's layout"),
        (c(f"PACK(struct p {BODY});", "sizeof(struct p)"), "may depend on PACK"),
        (c(f'_Pragma("pack(1)")\nint x;\nstruct p {BODY};', "sizeof(struct p)"), "pragma pack"),
        (c(f"#ifdef V2\nstruct p {BODY};\n#else\nstruct p {{ char a; }};\n#endif", "sizeof(struct p)"), "one way"),
        (c("enum { port = 7 };\nvoid g(int port) {", "port") + "}", "gets its value here"),
        (rust("const PAIR: (u32, u32) = (4, 5);", "PAIR.1"), "unknown name"),
        (go("const Port = 7", "cfg.Port"), "unknown name 'cfg.Port'"),
        (go("func g() {\n\tport := 7\n\tif tls {\n\t\tport = 8\n\t}", "port") + "}", "gets its value here"),
        (python("port = 7\nport *= 2", "port"), "gets its value here"),
        (python("port = 7\nif tls:\n    port = 8", "port"), "more than one value"),
        (python("ETH_HLEN, other = 18, 2", "ETH_HLEN"), "gets its value here"),
        (python("port = 7", "options.port"), "unknown name 'options.port'"),
        ("port = 7\ndef make(port):\n    return [(6, 0, 0, port)]", "gets its value here"),
        ("def stmt(code, k):\n    k += 14\n    return (code, 0, 0, k)\nf = [stmt(6, 1)]", "does more"),
        ("def ins(code, jt, jf, k):\n    log()\n    return (code, jf, jt, k)\nf = [ins(6, 0, 0, 1)]", "does more"),
        (c(f"struct p {BODY} attr_packed;", "sizeof(struct p)"), "may change the struct's layout"),
        (c("typedef struct { char a; } three[3];", "sizeof(three)"), "unknown type"),
        (go("func g() {\n\tport = 6\n}", "port"), "unknown name"),
        (c("#define BUMP at++\nvoid g() {\nint at = 1;\nBUMP;", "at") + "}", "gets its value here"),
        (c("const int at = 1;\nvoid g() {\nunsigned other, at;", "at") + "}", "gets its value here"),
        (c("const int at = 1;\nvoid g(Place &at) {", "at") + "}", "gets its value here"),
        (c("#define TWO A, B\n#define BOTH TWO\nenum { Z, BOTH, LAST };", "LAST"), "not understood"),
        (go("const at = 1\nfunc g(call func(int), at uint32) {", "at") + "}", "gets its value here"),
        (go("const at = 1\nvar g = func(at uint32) {", "at") + "}", "gets its value here"),
        (python("from other import X as ETH_HLEN", "ETH_HLEN"), "gets its value here"),
        (python("", "3 > 2 > 1"), "chained comparisons"),
        (c("static const tiny_t K = 0x1ff;", "K"), "unknown type"),
        (c("void g() {\nint at = 1;\nif (vlan) at += 4;", "at") + "}", "gets its value here"),
        (c("void g() {\nint at = 1;\nread_offset(&at);", "at") + "}", "gets its value here"),
        (python("", "int(7 / 2 * 2)"), "leaves a fraction"),
        ("f = head()\nf += [(6, 0, 0, 1)]", "only part"),
        ("f = [(0, 0, 0, 1), (6, 0, 0, 1)][1:]", "only part"),
        ("package main\nvar f = append(head, []bpf.Instruction{bpf.RetA{}}...)", "only part"),
    ],
)
def test_what_cannot_be_known_is_refused(text, mention):
    with pytest.raises(BpfdbgError, match=mention):
        read_program(text)


@pytest.mark.parametrize(
    "text",
    [
        "def jump(code, k, jt, jf):\n    return (code, jf, jt, k + 1)\nf = [jump(21, 2, 2, 1)]",
        "def bpf_jump(c, t, f, value=3):\n    return pack('HBBI', c, t, f, value)\nf = [bpf_jump(21, f=2, t=1)]",
        "def jeq(k, t, f):\n    return BPF_JMP | BPF_JEQ, t, f, k\nf = [jeq(3, 1, 2)]",
        "from a import b\nInstruction = namedtuple('Instruction', 'code k jt jf')\nf = [Instruction(21, 3, 1, 2)]",
        "import a\nclass SockFilter(NamedTuple):\n"
        "  code: int\n  k: int\n  jf: int\n  jt: int\nf = [SockFilter(21, 3, 2, 1)]",
        "const fn jeq(v: u32, a: u8, jf: u8) -> sock_filter { sock_filter { code: 21, jt: a, jf, k: v } }\n"
        "let f = [jeq(3, 1, 2)];",
        "let j = |k: u32, t: u8| libc::sock_filter { code: 21 as u16, jt: t, jf: 2, k };\nlet f = [j(3, 1)];",
        "import a\njeq = lambda k, t: (BPF_JMP | BPF_JEQ, t, 2, k)\nf = [jeq(3, 1)]",
        "impl Op { fn new(k: u32, code: u16) -> Self { Self { code, jt: 1, jf: 2, k } } }\nlet f = [Op::new(3, 21)];",
        "package a\nfunc j(k uint32, t, f uint8) unix.SockFilter {\n"
        "\treturn unix.SockFilter{Code: 21, Jt: t, Jf: f, K: k}\n}\n"
        "var f = []unix.SockFilter{j(3, 1, 2)}",
        "package a\ntype sockFilter struct {\n\tCode uint16\n\tK uint32\n\tJt, Jf uint8\n}\n"
        "var f = []sockFilter{{21, 3, 1, 2}}",
    ],
)
def test_a_files_own_functions_and_types_put_each_value_in_its_field(text):
    assert read_program(text).instructions == ((21, 1, 2, 3),)


def warnings_of(text, **options):
    warnings = []
    read_program(text, warn=warnings.append, **options)
    return " ".join(warnings)


def test_a_default_after_a_header_of_the_project_is_not_trusted(tmp_path):
    text = c('#include "site.h"\n#ifndef PORT\n#define PORT 7\n#endif', "PORT")
    file = str(tmp_path / "filter.c")
    assert "site.h, which was not read" in warnings_of(text, file=file)
    (tmp_path / "site.h").write_text("#define PORT 8\n")
    assert read_program(text, file=file).instructions[0].k == 8
    assert not warnings_of(text, file=file)


@pytest.mark.parametrize(
    "text",
    [
        c("", 0) + "void g(int n) { struct sock_fprog p = { 1, f }; p.filter[0].k = n; }",
        c("", 0) + "void g(int n) { struct sock_fprog p; p.filter = f; p.filter->k |= n; }",
        c("", 0) + "struct sock_fprog p = {\n.len = 1,\n.filter = f };\nvoid g(int n) { p.filter[at[0]].k <<= n; }",
        c("", 0) + "void g(int n) { struct sock_filter *p = &f[0], *q; q = p; q->jt++; }",
        c("", 0) + "void g(struct sock_filter one) { struct sock_filter *p = f + 1; *p = one; }",
        c("", 0) + "void g(int n) { (f + 1)->k = n; }",
        c("", 0) + "void g(void *mac) { memcpy(&f[0].k, mac, 4); }",
        c("", 0) + "void g(void) { read_port(&f[0].k); }",
        c("", 0) + "void g(int n) { struct sock_filter own[1]; memcpy(own, f, sizeof(f)); own[0].k = n; }",
        c("void set(int n, struct sock_filter *to) { to[0].k = n; }", 0) + "void g(void) { set(htons(1), f); }",
        c("#define SET(to, n) do { (to)[0].k = (n); } while (0)", 0) + "void g(void) { SET(f, 1); }",
        c("#define SET(n) f[0].k = n", 0) + "void g(void) { SET(1); }",
        c("struct sock_filter *all;\nvoid h(void) { all[0].k = 1; }\nvoid g(void) {\nstatic", 0) + "all = f; }",
        go("func g() {\n\tp := &f[0]\n\tp.K = 1\n}", 0),
        rust("", 0) + "fn g() { let mut own = F; own[0].k = 1; }",
        rust("", 0) + "fn g() { let mut own = F.to_vec(); for each in own.iter_mut() { each.k += 1; } }",
        python("", 0) + "other = f\nother[0] = (6, 0, 0, n)",
        "func g() {\n\tf, err := bpf.Assemble([]bpf.Instruction{bpf.RetA{}})\n\tf[0].K = 1\n}",
        python("", 0) + "del f[0]",
        python("", 0) + "f.reverse()",
    ],
)
def test_a_patch_through_any_name_is_warned_about(text):
    assert re.search("changes [fF] when the code runs", warnings_of(text))


@pytest.mark.parametrize(
    "after",
    [
        "void g(void) { struct sock_fprog p; p.len = 1; p.filter = f; attach(&p); }",
        "void g(void) { struct sock_filter *p = f; if (p->k == 1) show(f[0].k, 1 & f[0].k); }",
        "void g(void) { char *buffer = malloc(sizeof(f)); buffer[0] = 1; }",
        "void g(void) { struct sock_fprog p = { 1, f }; }\nvoid h(struct sock_fprog p) { p.filter[0].k = 1; }",
        "void g(struct icmphdr *header) { header->code = f[0].k; }",
    ],
)
def test_a_mere_use_is_not(after):
    assert not warnings_of(c("", 0) + after)


def test_too_many_uses_to_follow_are_admitted():
    assert "too many places" in warnings_of(c("", 0) + "void g(void) {" + "show(f);" * 400 + "}")


BY_BYTE_ORDER = """
    static const int others[] = { AUDIT_ARCH_X86_64 };
    #if __BYTE_ORDER == __LITTLE_ENDIAN
    #define LOW_HALF 16
    #else
    #define LOW_HALF 20
    #endif
    struct sock_filter f[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, %d),
        BPF_JUMP(BPF_JMP | BPF_JEQ, %s, 0, 1),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, LOW_HALF),
        BPF_STMT(BPF_RET, 0),
    };"""


@pytest.mark.parametrize("checked", ["AUDIT_ARCH_S390X", "0x80000016"])
def test_the_checked_architecture_gives_the_byte_order_though_no_call_is_named(checked):
    assert read_program(BY_BYTE_ORDER % (4, checked)).instructions[2].k == 20


@pytest.mark.parametrize(("offset", "value"), [(26, "0x80000016"), (4, "22")])
def test_a_packet_filter_is_not_taken_to_check_an_architecture(offset, value):
    program = read_program(BY_BYTE_ORDER % (offset, value), defines={"__x86_64__": "1"})
    assert program.instructions[2].k == 16


@pytest.mark.parametrize("source", ["f = [(6, 0, 0, %s)]", "[]unix.SockFilter{{Code: 6, K: %s}}"])
@pytest.mark.parametrize("value", ["(1 << 40) * (1 << 30) >> 60", "(1 << 40 << 30) >> 60"])
def test_a_constant_without_a_width_does_not_wrap_at_64_bits(source, value):
    with pytest.raises(BpfdbgError, match="does not fit in 64 bits"):
        read_program(source % value)
