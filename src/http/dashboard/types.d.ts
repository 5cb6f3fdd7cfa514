// The parts of the API's answers that the dashboard reads, and the shapes that its modules share.

interface Pool {
  name: string;
  model: "invoke" | "fleet";
  desired: number;
  ceiling: number;
  workers: { starting: number; ready: number; draining: number };
  backlog: { oldest_seconds?: number } | null;
  health: "ok" | "degraded";
  reason: Reason;
  dry_run: boolean;
  slots: number;
  inputs: {
    waiting: number;
    in_flight: number;
    arrival_rate: number;
    task_time_seconds: number;
    startup_seconds: number;
    wait_seconds: number;
    certainty: Record<Figure, Certainty>;
  };
  wait_target_seconds: number;
  trouble: Reason | null;
  layers: Record<string, number> | null;
  limited_by: string | null;
  spend: { since: string; worker_seconds: number; worker_hour_price: number; estimate: number };
  override: { pause: boolean; count: number | null; until: string | null } | null;
  worker_list?: WorkerReport[];
  refused_reloads?: RefusedReload[];
}

interface RefusedReload {
  at: string;
  error: string;
  replica?: string;
}

type Figure = "waiting" | "in_flight" | "arrival_rate" | "task_time" | "startup" | "wait";
type Certainty = "measured" | "estimated" | "unknown";

interface Reason {
  code: string;
  text: string;
}

interface WorkerReport {
  id: string;
  state: string;
  address: string | null;
  busy: number | null;
  leases: number;
  metrics: Record<string, number>;
}

interface Decision {
  id: number;
  at: string;
  desired: number;
  reason: Reason;
  action: { op: string; count: number } | null;
  outcome: { status: string; error?: string };
}

type Level = "waiting" | "in_flight" | "desired" | "workers";

interface PoolHistory {
  now: number;
  samples: Record<"at" | "seconds" | "arrivals" | Level, number>[];
}

/** A decision that called the provider, as the charts show it. */
interface Mark {
  kind: "out" | "in" | "failed";
  decision: Decision;
}

/** One step of the charts. `levels` is null before the pool's history begins. */
interface Span {
  at: number;
  levels: Record<Level | "rate", number> | null;
  marks: Mark[];
}

interface Chart {
  title: string;
  lines: { key: Level | "rate"; label: string; filled?: boolean }[];
}

/** A page of the dashboard. */
interface View {
  element: HTMLElement;
  title: string;
  /** Reads and draws, and returns how many milliseconds to leave before the next time. */
  refresh(signal: AbortSignal): Promise<number>;
}
