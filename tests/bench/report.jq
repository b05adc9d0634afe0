# From samples to medians and ratios, and from those to tables.

# From before submission, since some peers do all their work in it.
def p99_us: (.lat_ns.percentile["99.000000"] // 0) / 1000;

# `$before` and `$after` are the machine's counters. fio times a write's own flush apart from it.
def fio_sample($unit; $before; $after):
  def spent($counter): $after[$counter] - $before[$counter];
  .jobs[0] | (.read.total_ios > 0) as $reads | (if $reads then .read else .write end) as $io | {
    value: (if $unit == "IOPS" then $io.iops else $io.bw_bytes / 1048576 end),
    p99_us: (($io | p99_us) + (.sync | p99_us)),
    cpu_us_per_io: (spent("busy_us") / $io.total_ios),
    stolen_percent: (100 * spent("stolen_us") / ([spent("busy_us") + spent("stolen_us"), 1] | max)),
    host_bytes_per_byte: (if $reads or $before.sectors == null then null
                          else spent("sectors") * 512 / $io.io_bytes end)
  };

def median:
  map(values) | sort
  | if length == 0 then null else (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2 end;

def rounded:
  if . == null then null elif . >= 100 then round else (. * 100 | round) / 100 end;

def in_order: reduce .[] as $item ([]; if index([$item]) then . else . + [$item] end);

# The figure of `of`, or else lunbox's, in `job` over `peer`'s in `other`, and the least that it must be.
def targets: [
  {job: "hot-read", peer: "floor", must: 0.85, aim: 1.1},
  {job: "hot-read-32", peer: "floor", must: 0.85, aim: 1.1},
  {job: "hot-write", peer: "floor", must: 0.65, aim: 1},
  {job: "hot-write-sync", peer: "qemu", must: 1},
  {job: "hot-write-sync", peer: "host", aim: 0.8},
  {job: "cold-read", peer: "qemu", must: 1},
  {job: "cold-read", peer: "btrfs", aim: 1},
  {job: "cold-write", peer: "btrfs", must: 1.3, aim: 2},
  {job: "cold-write", peer: "qemu", aim: 1},
  {job: "seq-write", peer: "qemu", must: 0.55},
  {job: "seq-write", peer: "btrfs", must: 1.5},
  {job: "seq-write", peer: "zfs-fuse", must: 1},
  {job: "seq-write", peer: "host", aim: 0.9, per_host_byte: true},
  {job: "seq-read", peer: "nbdfuse", must: 1},
  {job: "seq-read", peer: "btrfs", must: 1},
  {job: "degraded-read", peer: "lunbox", other: "seq-read", must: 0.6, aim: 0.9},
  {job: "rebuild", peer: "zfs-fuse", must: 2},
  {job: "rebuild", peer: "host", other: "seq-write", must: 0.6, aim: 1},
  {job: "rebuild", peer: "lunbox", other: "rebuild-raid5", must: (1 / 1.1), aim: (1 / 1.05)},
  {job: "rebuild-two", peer: "lunbox", other: "rebuild", must: (1 / 1.5), aim: (1 / 1.2)},
  ({job: "parity-\(4, 8, 14)+2", peer: "isa-l", must: 0.65, aim: 1}),
  {job: "two-readers", peer: "lunbox", other: "hot-read"},
  {job: "two-writers", peer: "lunbox", other: "hot-write"},
  ({of: "thin", peer: "lunbox", must: 0.8} + {job: ("hot-read", "hot-read-32", "hot-write",
    "hot-write-sync", "cold-read", "cold-write", "seq-write", "seq-read")}),
  ({of: "thin", job: "\("first", "shared")-\("seq", "cold")-write"}
   | . + {peer: "lunbox", must: 0.5}, . + {peer: "qcow2"} + if .job == "first-seq-write" then {must: 0.55} else {} end),
  {of: "thin", job: "snapshots-read", peer: "thin", other: "unshared-read", must: 0.9}
];

def ratios($results): [
  targets[] | . as $target
  | ($results[] | select(.job == $target.job and .peer == ($target.of // "lunbox"))) as $ours
  | ($results[] | select(.job == ($target.other // $target.job) and .peer == $target.peer)) as $theirs
  | (if .per_host_byte then $ours.host_bytes_per_byte | values else 1 end) as $weight
  | ($ours.value * $weight / $theirs.value) as $ratio
  | {
      job,
      of: $ours.peer,
      against: ([.peer, .other, (select(.per_host_byte) | "per byte written")] | map(values) | join(", ")),
      ratio: ($ratio | rounded),
      must: (.must | rounded),
      aim: (.aim | rounded),
      met: (if .must then $ratio >= .must else null end)
    }
];

def summary:
  map(select(.job)) as $samples
  | [
      ($samples | map([.job, .peer]) | in_order[]) as $key
      | $samples | map(select([.job, .peer] == $key))
      | . as $same
      | reduce (.[0] | to_entries[] | select(.value | type == "number") | .key) as $figure
          (.[0]; .[$figure] = ($same | map(.[$figure]) | median | rounded))
      | .samples = ($same | map(.value | rounded))
    ] as $results
  | {
      results: $results | map(select(.limit | not)),
      ratios: ratios($results),
      limits: $results | map(select(.limit) | {measure: .job, value, unit, samples}),
      skipped: map(select(.skipped) | {name: .skipped, reason}) | in_order
    };

# Rows to lines, with the first `$left` columns flush left.
def aligned($left):
  map(map(if . == null then "-" else tostring end))
  | (transpose | map(map(length) | max)) as $widths
  | .[] | [to_entries[] | (" " * ($widths[.key] - (.value | length)) // "") as $pad
           | if .key < $left then .value + $pad else $pad + .value end]
  | join("  ") | sub(" +$"; "");

def table($title; $left): select(length > 1) | "", $title, aligned($left);

def by_peer($title; $figure):
  .results | map(select(.[$figure])) as $results
  | ($results | map(.peer) | in_order) as $peers
  | [["job", "unit"] + $peers] + [
      ($results | map(.job) | in_order[]) as $job | $results | map(select(.job == $job))
      | [$job, .[0].unit] + [$peers[] as $peer | map(select(.peer == $peer))[0][$figure]]
    ]
  | if $figure == "value" then table($title; 2) else map(del(.[1])) | table($title; 1) end;

def tables:
  "\(.machine); medians of \(.rounds)",
  by_peer("Rates"; "value"),
  ([["job", "of", "against", "ratio", "must", "aim", "met"]] +
   (.ratios | map([.job, .of, .against, .ratio, .must, .aim, ({"true": "yes", "false": "NO"}[.met | tostring])]))
   | table("Ratios of rates"; 3)),
  by_peer("99th-percentile latency, microseconds"; "p99_us"),
  by_peer("CPU time of the whole machine for each I/O, microseconds"; "cpu_us_per_io"),
  by_peer("CPU time that the machine wanted and its hypervisor withheld, percent"; "stolen_percent"),
  by_peer("Bytes written to the host's disk for each byte of the volume"; "host_bytes_per_byte"),
  by_peer("Peak resident memory so far, MiB"; "resident_mib"),
  ([["measure", "unit", "value"]] + (.limits | map([.measure, .unit, .value])) | table("Limits"; 2)),
  (.skipped[] | "Skipped \(.name): \(.reason)");
