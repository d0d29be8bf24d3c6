// Replaces the page's content with a fresh copy, and says so when it cannot.
let answered = new Date();

async function refresh() {
	const stale = document.getElementById("stale");
	try {
		const response = await fetch(location.pathname, { signal: AbortSignal.timeout(5000) });
		const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
		if (!response.ok || !fresh) throw new Error(response.statusText);
		// Leave the page alone while someone copies an ID from it.
		if (getSelection().isCollapsed) document.querySelector("main").replaceWith(fresh);
		answered = new Date();
		stale.hidden = true;
	} catch {
		stale.textContent = `This member does not answer. The figures are from ${answered.toLocaleTimeString()}.`;
		stale.hidden = false;
	}
	setTimeout(refresh, 2000);
}

setTimeout(refresh, 2000);
