import jsonc, { type Node } from "jsonc-parser";
import { quote } from "../../lib/errors.ts";
import type { Fault } from "./faults.ts";

/** Far beyond any registration, and far below what would overflow the parser's stack. */
const MAX_DEPTH = 32;

class SyntaxFault extends Error {
  constructor(
    readonly offset: number,
    what: string,
    readonly mend: string,
  ) {
    super(`invalid JSON: ${what}`);
  }
}

/** Parses JSON with comments, or says where it first goes wrong. */
export function parseJson(text: string): { tree: Node } | { fault: Fault } {
  try {
    checkSyntax(text);
    return { tree: jsonc.parseTree(text) as Node };
  } catch (error) {
    if (!(error instanceof SyntaxFault)) throw error;
    return { fault: { line: lineAt(text, error.offset), message: error.message, mend: error.mend } };
  }
}

export function lineAt(text: string, offset: number): number {
  return (text.slice(0, offset).match(/\r\n?|\n/g)?.length ?? 0) + 1;
}

function checkSyntax(text: string): void {
  let depth = 0;
  let begun = false;
  let commaAt: number | undefined;
  const other = (): void => {
    commaAt = undefined;
  };
  const open = (offset: number): void => {
    other();
    begun = true;
    if (++depth > MAX_DEPTH) throw new SyntaxFault(offset, `nested over ${MAX_DEPTH} deep`, "remove the nesting");
  };
  const close = (): void => {
    other();
    depth--;
  };
  jsonc.visit(text, {
    onObjectBegin: open,
    onArrayBegin: open,
    onObjectEnd: close,
    onArrayEnd: close,
    onObjectProperty: other,
    onLiteralValue: other,
    onSeparator(separator, offset) {
      commaAt = separator === "," ? offset : undefined;
    },
    onError(code, offset, length) {
      const token = text.slice(offset, offset + length);
      if (commaAt !== undefined && (token === "}" || token === "]")) {
        throw new SyntaxFault(commaAt, `a trailing comma before ${token}`, "remove the comma");
      }
      throw new SyntaxFault(offset, ...explain(jsonc.printParseErrorCode(code), token, begun));
    },
  });
}

function explain(code: string, token: string, begun: boolean): [what: string, mend: string] {
  if (token === "") {
    return !begun
      ? ["the file is empty", "write one JSON object in it, or delete it"]
      : ["the file ends too soon", "close every { and [, or copy the file again"];
  }
  if (/^['‘’“”„]/.test(token)) return [`bad quotes in ${quote(token)}`, 'use straight double quotes (")'];
  if (token.startsWith("```")) return ["a Markdown fence", "remove the lines that begin with ```"];
  if (/^(NaN|Infinity)$/.test(token)) return [`${token} is not a number`, "write digits, or leave the key out"];
  switch (code) {
    case "CommaExpected":
      return [`no comma before ${quote(token)}`, "put a comma after the value before it"];
    case "ColonExpected":
      return [`no colon before ${quote(token)}`, "put a colon between the key and its value"];
    case "UnexpectedEndOfString":
      return [`${quote(token)} has no closing quote`, 'end it with " on the same line'];
    case "UnexpectedEndOfComment":
      return ["a comment is never closed", "end it with */"];
    case "InvalidEscapeCharacter":
    case "InvalidUnicode":
      return [`a bad escape in ${quote(token)}`, "write a backslash as \\\\"];
    case "InvalidCharacter":
      return [`a control character in ${quote(token)}`, "remove it, or escape it as in \\t"];
    case "EndOfFileExpected":
      return [`${quote(token)} follows the end of the object`, "keep one object in each file"];
    default:
      if (/^[\s\u200b]/.test(token)) return ["a no-break space or another invisible character", "use plain spaces"];
      return [
        `unexpected ${quote(token)}`,
        "put keys and text in double quotes, and write true and false in lower case",
      ];
  }
}
