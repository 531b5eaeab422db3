/* The usual ways to find a packet's ports. */
#include "frames.h"

#include <linux/ipv6.h>

struct tag {
	__be16 tci;
	__be16 type;
};

struct ports {
	__be16 source;
	__be16 destination;
};

struct totals {
	__u64 packets;
	__u32 last[2];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 64);
	__type(key, __be16);
	__type(value, struct totals);
} by_port SEC(".maps");

struct {
	__u32 shortest;
	__u16 port;
} config;

struct cursor {
	void *at;
};

static __always_inline int past_tags(struct cursor *cursor, void *end)
{
	struct ethhdr *ethernet = cursor->at;
	struct tag *tag = (void *)(ethernet + 1);

	if ((void *)tag > end)
		return -1;
	__be16 type = ethernet->h_proto;
	for (int depth = 0; depth < 2; depth++) {
		if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD))
			break;
		if ((void *)(tag + 1) > end)
			break;
		type = tag->type;
		tag++;
	}
	cursor->at = tag;
	return type;
}

static __always_inline int past_ip(struct cursor *cursor, void *end)
{
	struct iphdr *ip = cursor->at;

	if ((void *)(ip + 1) > end || ip->ihl < 5)
		return -1;
	cursor->at += ip->ihl * 4;
	return ip->protocol;
}

static __always_inline int past_ip6(struct cursor *cursor, void *end)
{
	struct ipv6hdr *ip = cursor->at;

	if ((void *)(ip + 1) > end)
		return -1;
	int next = ip->nexthdr;
	cursor->at = ip + 1;
	for (int depth = 0; depth < 6; depth++) {
		struct ipv6_opt_hdr *options = cursor->at;

		if ((void *)(options + 1) > end)
			return -1;
		if (next == IPPROTO_HOPOPTS || next == IPPROTO_DSTOPTS || next == IPPROTO_ROUTING)
			cursor->at += (options->hdrlen + 1) * 8;
		else if (next == IPPROTO_AH)
			cursor->at += (options->hdrlen + 2) * 4;
		else
			break;
		next = options->nexthdr;
	}
	return next;
}

static __noinline int counted(struct ports *ports)
{
	__be16 port = ports->destination;
	struct totals none = {};

	bpf_map_update_elem(&by_port, &port, &none, BPF_NOEXIST);
	struct totals *totals = bpf_map_lookup_elem(&by_port, &port);
	if (!totals)
		return 0;
	totals->last[1] = ports->source;
	return ++totals->packets;
}

SEC("xdp")
int with_cursor(struct xdp_md *ctx)
{
	struct cursor cursor = {START(ctx)};
	void *end = END(ctx);
	int type = past_tags(&cursor, end);
	int protocol;

	if (type == bpf_htons(ETH_P_IP))
		protocol = past_ip(&cursor, end);
	else if (type == bpf_htons(ETH_P_IPV6))
		protocol = past_ip6(&cursor, end);
	else
		return XDP_PASS;
	if (protocol == IPPROTO_UDP)
		return cursor.at + sizeof(struct ports) <= end && counted(cursor.at) ? XDP_PASS : XDP_DROP;
	struct tcphdr *tcp = cursor.at;
	if (protocol != IPPROTO_TCP || (void *)(tcp + 1) > end)
		return XDP_PASS;
	if (tcp->dest == bpf_htons(22))
		return XDP_DROP;
	char *text = cursor.at + tcp->doff * 4;
	return (void *)(text + 1) <= end && *text == 'G' ? XDP_DROP : XDP_PASS;
}

SEC("tc")
int with_copies(struct __sk_buff *skb)
{
	struct iphdr ip;
	struct ports ports;

	if (skb->len < config.shortest || skb->protocol != bpf_htons(ETH_P_IP))
		return TC_ACT_OK;
	if (bpf_skb_load_bytes(skb, ETH_HLEN, &ip, sizeof(ip)) < 0)
		return TC_ACT_OK;
	if (ip.saddr == bpf_htonl(0xc0000209) || (ip.protocol != IPPROTO_TCP && ip.protocol != IPPROTO_UDP))
		return TC_ACT_OK;
	if (bpf_skb_load_bytes_relative(skb, ip.ihl * 4, &ports, sizeof(ports), BPF_HDR_START_NET) < 0)
		return TC_ACT_OK;
	if (bpf_ntohs(ports.destination) < 1024)
		skb->mark = 1;
	return bpf_ntohs(ports.source) == config.port ? TC_ACT_SHOT : TC_ACT_OK;
}

unsigned long long load_byte(void *skb, unsigned long long offset) asm("llvm.bpf.load.byte");
unsigned long long load_half(void *skb, unsigned long long offset) asm("llvm.bpf.load.half");

SEC("socket")
int with_legacy_loads(struct __sk_buff *skb)
{
	__u32 at = ETH_HLEN;
	__u32 type = load_half(skb, 12);

	if (type == ETH_P_8021Q) {
		type = load_half(skb, at + 2);
		at += sizeof(struct tag);
	}
	if (type != ETH_P_IP || load_byte(skb, at + 9) != IPPROTO_UDP)
		return 0;
	at += (load_byte(skb, at) & 0xf) * 4;
	return load_half(skb, at + 2) == 53 ? -1 : 0;
}

struct search {
	struct xdp_md *ctx;
	int found;
};

static long look(__u32 turn, struct search *search)
{
	struct iphdr *ip = ipv4_of(START(search->ctx), END(search->ctx));

	search->found += ip && ip->ttl == 64;
	return 0;
}

SEC("xdp")
int with_callback(struct xdp_md *ctx)
{
	struct search search = {ctx};

	bpf_loop(3, look, &search, 0);
	return search.found == 3 ? XDP_DROP : XDP_PASS;
}
