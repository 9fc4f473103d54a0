import { Cell } from "./cell.ts";
import { keep, recall } from "./storage.ts";

export interface Session {
  token: string;
  /** Why the site wants a token, once it has said so. */
  challenge?: string;
}

export const session = new Cell<Session>({
  token: recall("sessionStorage", "token") ?? recall("localStorage", "token") ?? "",
});

export function signIn(token: string, remember: boolean): void {
  keep(remember ? "localStorage" : "sessionStorage", "token", token);
  session.set({ token });
}

export function signOut(challenge = ""): void {
  keep("localStorage", "token", undefined);
  keep("sessionStorage", "token", undefined);
  session.set({ token: "", challenge });
}
