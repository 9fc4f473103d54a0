import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { registry } from "../data/api.ts";
import { useAction } from "../data/query.ts";
import { useSite } from "../data/site.ts";
import { Check, Dialog, TextField } from "../parts/forms.tsx";
import { toast } from "../parts/states.tsx";

interface Props {
  name?: string;
  tenant?: string;
  onClose(): void;
}

const listOf = (text: string): string[] => text.split(/[\s,]+/).filter(Boolean);

/** Writes a new adapter's file. It never replaces one. */
export function RegisterDialog({ onClose, ...given }: Props): VNode {
  const { status } = useSite();
  const [name, setName] = useState(given.name ?? "");
  const [enable, setEnable] = useState(true);
  const [enableFeedback, setEnableFeedback] = useState(false);
  const [topics, setTopics] = useState("");
  const [tenants, setTenants] = useState(given.tenant ?? "");
  const action = useAction();
  const register = (): void =>
    action.run(async (api) => {
      const config = {
        name: name.trim(),
        ver: "1",
        direct: { enable, enableFeedback },
        broadcast: { enable: listOf(topics).length > 0, topics: listOf(topics) },
        tenants: listOf(tenants),
      };
      const { adapter } = await api.call(registry.putAdapter, { config, createOnly: true });
      toast(`Registered ${config.name} in ${adapter?.file}.`);
      status.reload();
      onClose();
    });
  return (
    <Dialog title="Register an adapter" confirm="Register" action={action} onConfirm={register} onClose={onClose}>
      <TextField label="Name" hint="Lower-case letters, digits, . _ and -" required value={name} onValue={setName} />
      <Check label="Receives direct messages" value={enable} onValue={setEnable} />
      <Check label="Receives notices of its own failed messages" value={enableFeedback} onValue={setEnableFeedback} />
      <TextField
        label="Broadcast topics"
        hint="Patterns such as weather.#, with commas between."
        placeholder="none"
        value={topics}
        onValue={setTopics}
      />
      {status.data?.site === "cloud" && (
        <TextField label="Tenants" hint="Ids with commas between, or * for all." value={tenants} onValue={setTenants} />
      )}
    </Dialog>
  );
}
