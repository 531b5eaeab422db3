/* Programs that take their orders from the packet, and leave all that they saw in `digest`. */
#include "frames.h"

#define MAP(name, kind, key, entries, flags) struct { \
	__uint(type, BPF_MAP_TYPE_##kind); __uint(key_size, key); __uint(value_size, 12); \
	__uint(max_entries, entries); __uint(map_flags, flags); } name SEC(".maps")

MAP(hash, HASH, 11, 5, 0);
MAP(recent, LRU_HASH, 3, 4, 0);
MAP(each_cpu, PERCPU_HASH, 8, 4, 0);
MAP(array, ARRAY, 4, 6, 0);
MAP(prefixes, LPM_TRIE, 10, 16, BPF_F_NO_PREALLOC);
MAP(many, HASH, 4, 100000, 0);

#define SKF_NET_OFF (-0x100000)

__u64 digest;

static __noinline void note(__u64 value)
{
	digest = digest * 1000003 + value;
}

static __noinline void obey(void *map, __u8 *order)
{
	__u8 key[12] = {order[1] % 8, 0, 0, 0, 0, 0, 0, 0, 0, order[2] & 1};
	if (map == &prefixes) {
		key[0] = order[1] % 51;
		key[4] = order[2] & 0xc0;
	}
	__u32 value[3] = {order[3], order[4], order[5]};
	__u32 *found = bpf_map_lookup_elem(map, key);

	note((__u64)found);
	if (found && order[7] > 200) {
		bpf_spin_lock((void *)found);
		if (order[7] != 201)
			bpf_spin_unlock((void *)found + (order[7] == 202));
	}
	if (order[0] % 4 == 1)
		note(bpf_map_update_elem(map, key, value, order[6] % 3));
	if (order[0] % 8 == 2)
		note(bpf_map_delete_elem(map, key));
	if (found && (order[0] % 4 == 3 || order[7] < 16))
		note(__sync_add_and_fetch((volatile __u64 *)found, order[3]));
}

SEC("xdp")
int maps(struct xdp_md *ctx)
{
	__u8 orders[24];
	if (bpf_xdp_load_bytes(ctx, 0, orders, sizeof orders))
		return XDP_ABORTED;
	for (__u8 *order = orders; order < orders + sizeof orders; order += 8) {
		__u8 which = order[0] >> 5;
		obey(which < 2 ? (void *)&hash : which < 4 ? (void *)&recent : which == 4 ? (void *)&each_cpu :
		     which == 5 ? (void *)&array : (void *)&prefixes, order);
	}
	note(bpf_map_update_elem(&many, orders, orders, BPF_ANY));
	if (orders[23] < 20)
		note(bpf_printk("its length is left to the interpreter"));
	return digest % 5;
}

static long add_byte(__u32 offset, struct xdp_md **ctx)
{
	__u8 byte;
	if (bpf_xdp_load_bytes(*ctx, offset, &byte, 1))
		return 1;
	note(byte);
	return 0;
}

SEC("xdp")
int resizing(struct xdp_md *ctx)
{
	signed char order[16];
	if (bpf_xdp_load_bytes(ctx, 0, order, sizeof order))
		return XDP_ABORTED;
	note(bpf_xdp_adjust_head(ctx, order[0] >> 1));
	note(bpf_xdp_adjust_tail(ctx, order[1] >> 1));
	note(bpf_xdp_store_bytes(ctx, order[2] & 63, order, 1 + (order[3] & 15)));
	note(bpf_xdp_adjust_head(ctx, order[4] * 2));
	note(bpf_csum_diff((void *)order, order[5] & 12, (void *)order + 2, order[6] & 12, order[7]));
	note(bpf_xdp_get_buff_len(ctx));
	note(ctx->data_end);
	note(ctx->ingress_ifindex);
	note(bpf_loop(order[8] & 255, add_byte, &ctx, 0));
	note(bpf_ktime_get_ns());
	note(bpf_get_prandom_u32());
	return order[9] & 1 ? bpf_redirect(1, 0) : digest % 5;
}

SEC("tc")
int summing(struct __sk_buff *skb)
{
	__u8 order[16];
	__u16 after[8];
	if (bpf_skb_load_bytes(skb, 24, order, sizeof order))
		return TC_ACT_SHOT;
	__u32 old = order[0] & 1 ? *(__u32 *)(order + 4) : 0;
	__u32 new = order[0] & 2 ? *(__u32 *)(order + 8) : (order[0] & 4 ? -1 : 0);
	__u32 size = old ? 2 << (order[1] & 1) : order[1] % 3 * 2;
	note(bpf_l3_csum_replace(skb, order[2] & 6, old, new, size));
	note(bpf_l4_csum_replace(skb, order[3] < 200 ? order[3] & 14 : order[3], old, new, size | (order[12] & 0x70)));
	note(bpf_skb_store_bytes(skb, order[13], order, 3, 0));
	note(bpf_skb_pull_data(skb, order[14]));
	note(bpf_skb_load_bytes(skb, 0, after, sizeof after));
	for (int at = 0; at < 8; at++)
		note(after[at]);
	return digest % 8;
}

unsigned long long load_half(void *skb, unsigned long long offset) asm("llvm.bpf.load.half");

SEC("tc")
int members(struct __sk_buff *skb)
{
	__u32 word = 0;
	note(skb->len | (__u64)skb->wire_len << 32);
	note(skb->protocol);
	note(skb->pkt_type);
	note(skb->vlan_present);
	note(skb->vlan_tci);
	note(skb->vlan_proto);
	note(skb->ifindex);
	note(skb->mark);
	note(skb->cb[1]);
	skb->cb[1] = skb->mark = digest;
	note(*(volatile __u16 *)&skb->cb[1]);
	note(*(volatile __u32 *)&skb->mark);
	if (digest % 3 == 0)
		note(skb->ingress_ifindex);
	note(bpf_skb_load_bytes_relative(skb, 2, &word, 4, BPF_HDR_START_NET));
	note(word);
	note(load_half(skb, 12));
	note(load_half(skb, SKF_NET_OFF + 2));
	note(load_half(skb, digest % 80));
	return digest % 8;
}

struct { __uint(type, BPF_MAP_TYPE_RINGBUF); __uint(max_entries, 4096); } ring SEC(".maps");
struct { __uint(type, BPF_MAP_TYPE_PERF_EVENT_ARRAY); __uint(key_size, 4); __uint(value_size, 4); } perf SEC(".maps");

/* Each misuse is rare, and comes with a fault, an error or a warning. */
SEC("xdp")
int sending(struct xdp_md *ctx)
{
	__u8 order[16];
	if (bpf_xdp_load_bytes(ctx, 0, order, sizeof order))
		return XDP_ABORTED;
	__u8 misuse = order[0];
	if (order[1] & 1)
		return order[2] & 1 ? bpf_redirect(1, 0) : order[2] & 2 ? bpf_xdp_adjust_tail(ctx, -1) : digest % 5;
	bpf_printk("port %d from %pI4, 100%%", order[2], order + 4);
	bpf_printk("%d %d %d %s", 1, 2, order[3], misuse == 1 ? (void *)ctx + 12 : order);
	if (misuse == 2)
		bpf_printk("at %08p", order);
	__u64 cpu = misuse == 3 ? 1 : order[2] & 1 ? BPF_F_CURRENT_CPU : 0;
	note(bpf_perf_event_output(ctx, &perf, cpu | (__u64)(misuse == 4 ? 200 : order[3] & 31) << 32, order, 8));
	note(bpf_ringbuf_output(&ring, order, 1 + (order[4] & 15), misuse == 5 ? 4 : order[5] & 3));
	for (int turn = 0; turn < (misuse == 6 ? 5 : 2); turn++) {
		__u64 *record = bpf_ringbuf_reserve(&ring, 1000, misuse == 7);
		note((__u64)record);
		if (!record)
			continue;
		note(((volatile __u64 *)record)[misuse == 8 ? 125 : order[6] % 125]);
		record[order[7] % 125] = digest;
		if (misuse == 9)
			bpf_spin_lock((void *)record);
		if (misuse == 12)
			continue;
		if (order[8] & 1 || misuse == 10 || misuse == 11)
			bpf_ringbuf_discard(record + (misuse == 11), 0);
		if (!(order[8] & 1) || misuse == 10 || misuse == 13)
			bpf_ringbuf_submit(misuse == 13 ? &digest : record, 0);
		if (misuse == 14)
			note(*(volatile __u64 *)record);
	}
	return digest % 5;
}
