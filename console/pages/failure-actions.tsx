import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { FailureFilter } from "../../gen/fairlead/v1/feedback_pb.ts";
import { siteNow } from "../data/api.ts";
import { download } from "../data/download.ts";
import { listAll, MAX_EXPORTED, purge, type Replayed, readWhole, replay } from "../data/ledger.ts";
import { useAction } from "../data/query.ts";
import { editedBody } from "../model/body.ts";
import { failuresCsv } from "../model/failures.ts";
import { count, dayOf, plural, sentence } from "../model/format.ts";
import { ChangeButton, Check, Dialog, Select, TextArea } from "../parts/forms.tsx";
import { Banner, toast } from "../parts/states.tsx";
import { type Target, TargetFields } from "../parts/target-fields.tsx";

/** The failures that an action is for. */
interface Subject {
  filter: FailureFilter;
  total: number;
  /** For a single failure: where it was going, and its body if that is text. */
  target?: Target;
  text?: string;
}

interface Props extends Subject {
  /** The filter stands for everything that matches, not for a selection. */
  all?: boolean;
  replayed?: boolean;
  onChanged(how: "replayed" | "purged"): void;
}

type DialogProps = Subject & { onClose(changed: boolean): void };

export function FailureActions({ all, replayed, onChanged, ...subject }: Props): VNode {
  // A dialog keeps the subject that it was opened for, however the page changes behind it.
  const [open, setOpen] = useState<Subject & { kind: "replayed" | "purged" | "exported" }>();
  const close = (changed: boolean): void => {
    setOpen(undefined);
    if (changed && open !== undefined && open.kind !== "exported") onChanged(open.kind);
  };
  const suffix = all ? " all…" : "…";
  const none = subject.total === 0;
  return (
    <>
      <ChangeButton
        look="primary"
        disabled={none || replayed}
        onClick={() => setOpen({ ...subject, kind: "replayed" })}
      >
        Replay{suffix}
      </ChangeButton>
      <button type="button" disabled={none} onClick={() => setOpen({ ...subject, kind: "exported" })}>
        Export{suffix}
      </button>
      <ChangeButton look="danger" disabled={none} onClick={() => setOpen({ ...subject, kind: "purged" })}>
        Purge{suffix}
      </ChangeButton>
      {open?.kind === "replayed" && <ReplayDialog {...open} onClose={close} />}
      {open?.kind === "exported" && <ExportDialog {...open} onClose={close} />}
      {open?.kind === "purged" && <PurgeDialog {...open} onClose={close} />}
    </>
  );
}

function Progress({ done, total }: { done: number | undefined; total: number }): VNode | null {
  return done === undefined ? null : <progress aria-label="Progress" value={done} max={total} />;
}

function ReplayDialog({ filter, total, target: original, text, onClose }: DialogProps): VNode {
  const [target, setTarget] = useState<Target>();
  const [edited, setEdited] = useState<string>();
  const [done, setDone] = useState<number>();
  const [result, setResult] = useState<Replayed>();
  const action = useAction();
  const start = (): void =>
    action.run(async (api) => {
      const body = edited === undefined ? undefined : editedBody(text ?? "", edited);
      const outcome = await replay(api, { filter: { ...filter, includeReplayed: false }, target, body }, setDone);
      if (outcome.refused > 0) return setResult(outcome);
      toast(`Replayed ${plural(outcome.replayed, "message")}.`);
      onClose(true);
    });
  return (
    <Dialog
      title={`Replay ${plural(total, "message")}`}
      confirm={result ? undefined : "Replay"}
      action={action}
      onConfirm={start}
      onClose={() => onClose(action.busy || done !== undefined)}
    >
      {result ? (
        <Banner tone="warn">
          <strong>
            Replayed {count(result.replayed)}. The Router refused {count(result.refused)}, which the ledger keeps.
          </strong>
          {result.refusals.map(({ id, reason }) => (
            <p key={id}>{sentence(reason)}</p>
          ))}
        </Banner>
      ) : (
        <>
          <p>Each is routed again once, under its own id and sender. Mend the cause first, or it will fail again.</p>
          <Check
            label="Send to another target"
            value={target !== undefined}
            onValue={(on) =>
              setTarget(on ? { site: original?.site ?? "", adapter: original?.adapter ?? "" } : undefined)
            }
          />
          {target && <TargetFields value={target} onValue={setTarget} />}
          {text !== undefined && (
            <Check
              label="Edit the body"
              value={edited !== undefined}
              onValue={(on) => setEdited(on ? text : undefined)}
            />
          )}
          {edited !== undefined && <TextArea label="Body" value={edited} onValue={setEdited} />}
          <Progress done={done} total={total} />
        </>
      )}
    </Dialog>
  );
}

function PurgeDialog({ filter, total, onClose }: DialogProps): VNode {
  const [done, setDone] = useState<number>();
  const action = useAction();
  const start = (): void =>
    action.run(async (api) => {
      toast(`Purged ${plural(await purge(api, filter, setDone), "failure")}.`);
      onClose(true);
    });
  return (
    <Dialog
      title={`Purge ${plural(total, "failure")}?`}
      confirm="Purge for good"
      danger
      action={action}
      onConfirm={start}
      onClose={() => onClose(action.busy || done !== undefined)}
    >
      <p>A purged message is deleted with its body, and cannot be replayed. To keep a copy, export it first.</p>
      <Progress done={done} total={total} />
    </Dialog>
  );
}

const FORMATS = [
  ["jsonl", "JSON lines, with headers and bodies"],
  ["csv", "CSV for a spreadsheet, without bodies"],
] as const;

function ExportDialog({ filter, total, onClose }: DialogProps): VNode {
  const [format, setFormat] = useState<"jsonl" | "csv">("jsonl");
  const [done, setDone] = useState<number>();
  const action = useAction();
  const start = (): void =>
    action.run(async (api) => {
      const entries = await listAll(api, filter, format === "csv" ? setDone : () => {});
      const parts = format === "csv" ? [failuresCsv(entries)] : await readWhole(api, entries, setDone);
      download(`failures-${dayOf(siteNow())}.${format}`, parts);
      onClose(false);
    });
  return (
    <Dialog
      title={`Export ${plural(total, "failure")}`}
      confirm="Export"
      action={action}
      onConfirm={start}
      onClose={() => onClose(false)}
    >
      <Select label="Format" value={format} options={FORMATS} onValue={setFormat} />
      {total > MAX_EXPORTED && <Banner tone="warn">An export holds only the newest {count(MAX_EXPORTED)}.</Banner>}
      <Progress done={done} total={Math.min(total, MAX_EXPORTED)} />
    </Dialog>
  );
}
