import type { VNode } from "preact";
import { getCaller } from "./data/api.ts";
import { useCell } from "./data/cell.ts";
import { useQuery } from "./data/query.ts";
import { session } from "./data/session.ts";
import { SignIn } from "./pages/sign-in.tsx";
import { Loaded } from "./parts/states.tsx";
import { Shell } from "./shell.tsx";

export function App(): VNode {
  const { token, challenge } = useCell(session);
  return challenge === undefined ? <Entrance key={token} /> : <SignIn challenge={challenge} />;
}

/** Asks who the operator is. A site that wants a token refuses, and that brings up the sign-in page. */
function Entrance(): VNode {
  const caller = useQuery("caller", (api) => api.call(getCaller, {}));
  if (caller.data !== undefined) return <Shell caller={caller.data} />;
  return (
    <main class="splash">
      <Loaded query={caller} what="the console">
        {() => null}
      </Loaded>
    </main>
  );
}
