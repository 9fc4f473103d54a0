import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { Api, getCaller } from "../data/api.ts";
import { useAction } from "../data/query.ts";
import { signIn } from "../data/session.ts";
import { Icon } from "../parts/basics.tsx";
import { Check, Form, TextField } from "../parts/forms.tsx";
import { ErrorBanner } from "../parts/states.tsx";

/** `challenge` says why the last token stopped working; it is empty if there was none. */
export function SignIn({ challenge }: { challenge: string }): VNode {
  const [typed, setTyped] = useState("");
  const [remember, setRemember] = useState(false);
  const action = useAction();
  useEffect(() => {
    document.title = "Sign in · Fairlead";
    document.querySelector("input")?.focus();
  }, []);
  const submit = (): void =>
    action.run(async ({ signal }) => {
      const token = typed.trim();
      if (!/^[!-~]+$/.test(token)) throw new Error("that is not a token; paste it whole, with nothing around it");
      const { role, name } = await new Api(signal, token).call(getCaller, {});
      if (role === "adapter") throw new Error(`this token is the adapter ${name}'s; use an admin or read-only token`);
      signIn(token, remember);
    });
  return (
    <main class="splash">
      <Form class="card card-body stack sign-in" onSubmit={submit}>
        <h1 class="brand">
          <Icon name="logo" /> Sign in to Fairlead
        </h1>
        <TextField label="Token" secret required value={typed} onValue={setTyped} />
        <Check label="Stay signed in on this device" value={remember} onValue={setRemember} />
        <ErrorBanner error={action.error ?? (challenge || undefined)} />
        <button type="submit" class="primary" disabled={action.busy}>
          Sign in
        </button>
        <small>
          The site's administrator makes admin and read-only tokens with <code>fairlead token</code>.
        </small>
      </Form>
    </main>
  );
}
