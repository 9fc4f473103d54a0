type Shelf = "localStorage" | "sessionStorage";

// A locked-down browser throws at any touch of its storage. The console then forgets on reload, and works otherwise.

export function recall(shelf: Shelf, name: string): string | undefined {
  try {
    return window[shelf].getItem(`fairlead.${name}`) ?? undefined;
  } catch {
    return undefined;
  }
}

export function keep(shelf: Shelf, name: string, value: string | undefined): void {
  try {
    if (value === undefined) window[shelf].removeItem(`fairlead.${name}`);
    else window[shelf].setItem(`fairlead.${name}`, value);
  } catch {
    // See above.
  }
}
