import { render } from "preact";
import { App } from "./app.tsx";
import { followTheme } from "./data/theme.ts";

followTheme();
document.getElementById("starting")?.remove();
render(<App />, document.body.appendChild(document.createElement("div")));
